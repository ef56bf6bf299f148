#include "client/range_calls.h"

#include <string>

#include "client/route/router.h"
#include "client/stepped_call.h"

namespace pangolin::client {
namespace {

std::chrono::milliseconds TimeUntil(Deadline deadline) {
  return std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
}

// Makes `request` ask for what follows `page`. Returns false if nothing can.
bool Advance(v1::ScanRequest& request, const v1::ScanResponse& page) {
  if (page.entries().empty()) return true;
  if (request.limit() > 0) {
    const auto entries = static_cast<uint64_t>(page.entries_size());
    if (entries >= request.limit()) return false;
    request.set_limit(request.limit() - entries);
  }
  const std::string& last = page.entries().rbegin()->key();
  if (request.reverse()) {
    request.set_end_key(last);
  } else {
    request.set_start_key(last + '\0');
  }
  return true;
}

template <typename Request, typename Response>
absl::StatusOr<Response> CallAndWait(
    Router& router, Effect effect,
    grpc::Status (v1::Kv::Stub::*method)(grpc::ClientContext*, const Request&, Response*),
    const Request& request, std::optional<std::chrono::milliseconds> timeout,
    std::chrono::milliseconds route_timeout) {
  Deadline deadline = DeadlineAfter(timeout.value_or(route_timeout));
  Retry retry;
  while (const std::optional<Route> route = router.AwaitRoute(effect, deadline)) {
    Link& link = *route->link;
    if (link.options.wait_for_server && !link.channel->WaitForConnected(ToTimespec(deadline))) {
      break;
    }
    grpc::ClientContext context;
    if (timeout) context.set_deadline(ToTimespec(deadline));
    route->Prepare(context);
    Response response;
    const Deadline began = Clock::now();
    absl::Status status = FromGrpc((link.stub.*method)(&context, request, &response), link.options);
    if (status.ok()) return response;
    const Ending ending = router.NoteEnd(*route, status, context);
    if (!retry.Allows(effect, ending, route->generation)) return status;
    // The time that a server spent at work was no wait for one.
    if (!timeout && ending == Ending::kBroken) deadline += Clock::now() - began;
  }
  return router.Timeout();
}

}  // namespace

absl::Status RangeCalls::Scan(v1::ScanRequest request, std::chrono::milliseconds timeout,
                              absl::FunctionRef<bool(v1::ScanResponse&)> visit) {
  Deadline deadline = DeadlineAfter(timeout);
  Retry retry;
  while (const std::optional<Route> route = router_.AwaitRoute(Effect::kRead, deadline)) {
    SteppedCall call(route->link->options, TimeUntil(deadline));
    route->Direct(call.context());
    const auto reader =
        route->link->stub.AsyncScan(&call.context(), request, &call.queue(), nullptr);
    bool more = true;
    absl::Status status = call.ReadAll(*reader, [&](v1::ScanResponse& page) {
      more = more && Advance(request, page);
      if (!page.entries().empty()) retry = {};
      const bool wanted = visit(page);
      call.set_timeout(timeout);
      deadline = DeadlineAfter(timeout);
      return wanted;
    });
    const Ending ending = router_.NoteEnd(*route, status, call.context());
    if (!retry.Allows(Effect::kRead, ending, route->generation)) return status;
    if (!more) return absl::OkStatus();
  }
  return router_.Timeout();
}

absl::Status RangeCalls::Watch(const v1::WatchRequest& request, std::chrono::milliseconds timeout,
                               std::chrono::milliseconds patience,
                               absl::FunctionRef<bool(v1::WatchResponse&)> visit) {
  const Deadline deadline = DeadlineAfter(timeout);
  Retry retry;
  while (const std::optional<Route> route = router_.AwaitRoute(Effect::kRead, deadline)) {
    SteppedCall call(route->link->options, TimeUntil(deadline));
    route->Direct(call.context());
    const auto reader =
        route->link->stub.AsyncWatch(&call.context(), request, &call.queue(), nullptr);
    bool has_begun = false;
    absl::Status status = call.ReadAll(*reader, [&](v1::WatchResponse& response) {
      has_begun = true;
      call.set_timeout(patience);
      return visit(response);
    });
    const Ending ending = router_.NoteEnd(*route, status, call.context());
    if (has_begun || !retry.Allows(Effect::kRead, ending, route->generation)) return status;
  }
  return router_.Timeout();
}

absl::StatusOr<uint64_t> RangeCalls::Count(const v1::CountRequest& request,
                                           std::optional<std::chrono::milliseconds> timeout) {
  const auto response =
      CallAndWait(router_, Effect::kRead, &v1::Kv::Stub::Count, request, timeout, route_timeout_);
  if (!response.ok()) return response.status();
  return response->count();
}

absl::StatusOr<uint64_t> RangeCalls::DeleteRange(const v1::DeleteRangeRequest& request,
                                                 std::optional<std::chrono::milliseconds> timeout) {
  const auto response = CallAndWait(router_, Effect::kWrite, &v1::Kv::Stub::DeleteRange, request,
                                    timeout, route_timeout_);
  if (!response.ok()) return response.status();
  return response->deleted();
}

}  // namespace pangolin::client
