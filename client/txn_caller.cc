#include "client/txn_caller.h"

#include <algorithm>
#include <utility>

#include "client/continuation.h"

namespace pangolin::client {
namespace {

Effect EffectOf(const v1::TxnRequest& request) {
  const auto writes = [](const v1::Operation& step) { return step.has_put() || step.has_remove(); };
  const auto& steps = request.operations();
  return std::any_of(steps.begin(), steps.end(), writes) ? Effect::kWrite : Effect::kRead;
}

}  // namespace

struct TxnCaller::Attempt {
  Txn txn;
  Route route;
  uint64_t epoch = 0;
  grpc::ClientContext context;
  std::unique_ptr<grpc::ClientAsyncResponseReader<v1::TxnResponse>> reader;
  v1::TxnResponse response;
  grpc::Status status;
};

void TxnCaller::Start(v1::TxnRequest request, Deadline deadline, Callback<v1::TxnResponse> done) {
  const Effect effect = EffectOf(request);
  Txn txn{std::move(request), effect, deadline, std::move(done)};
  if (const std::optional<Route> route = router_.TryRoute(effect)) {
    Send(std::move(txn), *route);
  } else {
    Wait(std::move(txn));
  }
}

void TxnCaller::Wait(Txn txn) {
  const std::lock_guard lock(mutex_);
  const Deadline deadline = txn.deadline;
  const auto place = waiting_.emplace(deadline, std::move(txn));
  if (place == waiting_.begin()) Nudge(queue_);
}

void TxnCaller::Proceed() {
  while (true) {
    std::unique_lock lock(mutex_);
    if (waiting_.empty()) return;
    std::optional<Route> route;
    if (const Txn& first = waiting_.begin()->second; first.deadline > Clock::now()) {
      route = router_.TryRoute(first.effect);
      if (!route) return;
    }
    Txn txn = std::move(waiting_.extract(waiting_.begin()).mapped());
    lock.unlock();
    if (route) {
      Send(std::move(txn), *route);
    } else {
      txn.done(txn.effect == Effect::kRead ? router_.Timeout()
                                           : WithRemark(router_.Timeout(), kNotSent));
    }
  }
}

Deadline TxnCaller::NextExpiry(Deadline latest) {
  const std::lock_guard lock(mutex_);
  return waiting_.empty() ? latest : std::min(latest, waiting_.begin()->first);
}

void TxnCaller::Send(Txn txn, const Route& route) {
  const auto attempt = std::make_shared<Attempt>();
  attempt->txn = std::move(txn);
  attempt->route = route;
  grpc::ClientContext& context = attempt->context;
  context.set_deadline(ToTimespec(attempt->txn.deadline));
  context.set_wait_for_ready(route.link->options.wait_for_server);
  route.Prepare(context);
  attempt->epoch = sender_.Sign(context);
  attempt->reader = route.link->stub.AsyncTxn(&context, attempt->txn.request, &queue_);
  attempt->reader->Finish(&attempt->response, &attempt->status,
                          Then([this, attempt](bool /*ok*/) { Finish(*attempt); }));
}

void TxnCaller::Finish(Attempt& attempt) {
  Txn& txn = attempt.txn;
  const Route& route = attempt.route;
  if (attempt.status.ok()) {
    router_.NoteAnswer(route);
    return txn.done(std::move(attempt.response));
  }
  const absl::Status failure = FromGrpc(attempt.status, route.link->options);
  const Ending ending = router_.NoteEnd(route, failure, attempt.context);
  if (txn.retry.Allows(txn.effect, ending, route.generation)) return Wait(std::move(txn));
  const bool broken = absl::IsUnavailable(failure) &&
                      !attempt.context.GetServerTrailingMetadata().contains(kAnsweredTrailer);
  if (broken && attempt.epoch == sender_.txn_epoch) ++sender_.txn_epoch;
  txn.done(failure);
}

}  // namespace pangolin::client
