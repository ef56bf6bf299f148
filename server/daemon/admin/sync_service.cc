#include "server/daemon/admin/sync_service.h"

#include <string>

#include <absl/strings/str_cat.h>
#include <absl/time/time.h>
#include <grpcpp/impl/rpc_service_method.h>
#include <grpcpp/support/method_handler.h>

#include "server/daemon/calls/credentials.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/exchange.h"
#include "server/daemon/net/client_name.h"

namespace pangolin::server {
namespace {

// The largest that makes sense holds one key.
constexpr size_t kMaxSyncRequestBytes = size_t{64} << 10;

}  // namespace

SyncCall::SyncCall(SyncService& service, Rpc rpc, grpc::ServerContext& context, Writer& writer)
    : service_(service),
      rpc_(rpc),
      context_(context),
      writer_(writer),
      caller_(CallerOf(context, service.state().access.tokens())) {}

absl::Status SyncCall::CheckClient() {
  if (context_.IsCancelled()) return ClientLeftError();
  return caller_.Check(RuleOf(rpc_).role, RuleOf(rpc_).name());
}

std::string SyncCall::ClientName() const { return NameOfClient(context_); }

std::unique_ptr<grpc::ClientContext> SyncCall::PassOn() const {
  std::unique_ptr<grpc::ClientContext> onward = grpc::ClientContext::FromServerContext(context_);
  PassHeadersOn(context_, *onward);
  return onward;
}

bool SyncCall::HasHeader(const char* name) const { return !HeaderOf(context_, name).empty(); }

absl::Status SyncCall::Send(const Message& response, RequestClock::duration extra_patience) {
  PGL_RETURN_IF_ERROR(CheckClient());
  const auto patience = absl::ToChronoMilliseconds(service_.state_.options.limits.stall_timeout);
  std::unique_lock lock(service_.mutex_);
  service_.send_deadlines_[this] = RequestClock::now() + patience + extra_patience;
  lock.unlock();
  const bool sent = writer_.Write(response);
  lock.lock();
  service_.send_deadlines_.erase(this);
  if (std::exchange(stalled_, false)) {
    --service_.state_.cut_off_calls;
    return StalledError();
  }
  return sent ? absl::OkStatus() : ClientLeftError();
}

void SyncService::CutOffStalledCalls() {
  const RequestClock::time_point now = RequestClock::now();
  const std::scoped_lock lock(mutex_);
  for (const auto& [call, deadline] : send_deadlines_) {
    if (deadline > now || std::exchange(call->stalled_, true)) continue;
    ++state_.cut_off_calls;
    CutOffStalled(call->context_, call->rpc_, state_.telemetry);
  }
}

absl::Status SyncService::Parse(Rpc rpc, const grpc::ByteBuffer& bytes,
                                SyncCall::Message& request) {
  const size_t limit = kMaxSyncRequestBytes + (rpc == Rpc::kExchange ? kPieceBytes : 0);
  if (bytes.Length() > limit) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the request is too large: the limit for this call is ", limit, " bytes"));
  }
  grpc::Slice whole;
  if (!bytes.DumpToSingleSlice(&whole).ok() ||
      !request.ParseFromArray(whole.begin(), static_cast<int>(whole.size()))) {
    return MalformedError();
  }
  return absl::OkStatus();
}

// These are the classes that generated code uses. On the wire, a unary call is a stream of one.
void SyncService::AddRaw(Rpc rpc, int max_calls, const RawHandler& handler) {
  using grpc::ByteBuffer;
  using grpc::ServerContext;
  using grpc::internal::RpcMethod;
  using Message = SyncCall::Message;

  ConcurrencyLimit& slots = slots_.emplace_back(max_calls);
  if (max_calls != kBrief) threads_needed_ += max_calls;
  const char* path = RuleOf(rpc).path.data();
  const auto one_request = [=, this, &slots](SyncService*, ServerContext* context,
                                             const ByteBuffer* request,
                                             grpc::ServerWriter<Message>* writer) {
    SyncCall call(*this, rpc, *context, *writer);
    return Run(call, slots, [&] {
      PGL_RETURN_IF_ERROR(call.CheckClient());
      return handler(*request, call);
    });
  };
  const auto many_requests = [=, this, &slots](
                                 SyncService*, ServerContext* context,
                                 grpc::ServerReaderWriter<Message, ByteBuffer>* stream) {
    SyncCall call(*this, rpc, *context, *stream);
    return Run(call, slots, [&] {
      for (ByteBuffer request; stream->Read(&request);) PGL_RETURN_IF_ERROR(handler(request, call));
      return absl::OkStatus();
    });
  };
  if (rpc == Rpc::kReflection || rpc == Rpc::kExchange) {
    AddMethod(new grpc::internal::RpcServiceMethod(
        path, RpcMethod::BIDI_STREAMING,
        new grpc::internal::BidiStreamingHandler<SyncService, ByteBuffer, Message>(many_requests,
                                                                                   this)));
  } else {
    AddMethod(new grpc::internal::RpcServiceMethod(
        path, RpcMethod::SERVER_STREAMING,
        new grpc::internal::ServerStreamingHandler<SyncService, ByteBuffer, Message>(one_request,
                                                                                     this)));
  }
}

grpc::Status SyncService::Run(SyncCall& call, ConcurrencyLimit& slots,
                              absl::FunctionRef<absl::Status()> body) {
  const RequestClock::time_point start = RequestClock::now();
  const ConcurrencyLimit::Slot slot = slots.TryTake();
  const absl::Status status = slot ? body()
                                   : RefuseStream(
                                         call.rpc_, "calls of this kind", slots.limit(),
                                         [&] { return call.ClientName(); }, state_.telemetry);
  state_.telemetry.shared_requests().Count(call.rpc_, CodeToCount(status),
                                           RequestClock::now() - start);
  return ToGrpcStatus(status);
}

}  // namespace pangolin::server
