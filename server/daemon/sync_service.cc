#include "server/daemon/sync_service.h"

#include <string>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>
#include <grpcpp/impl/rpc_service_method.h>
#include <grpcpp/support/method_handler.h>

#include "server/daemon/credentials.h"
#include "server/daemon/errors.h"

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
  if (context_.IsCancelled()) return absl::CancelledError("the client has left");
  return caller_.Check(RuleOf(rpc_).role, RuleOf(rpc_).name());
}

absl::Status SyncCall::Send(const Message& response) {
  PGL_RETURN_IF_ERROR(CheckClient());
  std::unique_lock lock(service_.mutex_);
  service_.sending_since_[this] = absl::Now();
  lock.unlock();
  const bool sent = writer_.Write(response);
  lock.lock();
  service_.sending_since_.erase(this);
  if (std::exchange(stalled_, false)) {
    --service_.state_.cut_off_calls;
    return StalledError();
  }
  return sent ? absl::OkStatus() : absl::CancelledError("the client has left");
}

void SyncService::CutOffStalledCalls() {
  const absl::Time too_old = absl::Now() - state_.options.limits.stall_timeout;
  const std::scoped_lock lock(mutex_);
  for (const auto& [call, since] : sending_since_) {
    if (since > too_old || std::exchange(call->stalled_, true)) continue;
    ++state_.cut_off_calls;
    CutOffStalled(call->context_, call->rpc_, state_.telemetry);
  }
}

absl::Status SyncService::Parse(const grpc::ByteBuffer& bytes, SyncCall::Message& request) {
  if (bytes.Length() > kMaxSyncRequestBytes) {
    return absl::ResourceExhaustedError(absl::StrCat(
        "the request is too large: the limit for this call is ", kMaxSyncRequestBytes, " bytes"));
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

  Slots& slots = slots_.emplace_back(max_calls);
  if (max_calls != kBrief) threads_needed_ += max_calls;
  const char* path = RuleOf(rpc).path.data();
  const auto one_request = [=, this, &slots](SyncService*, ServerContext* context,
                                             const ByteBuffer* request,
                                             grpc::ServerWriter<Message>* writer) {
    SyncCall call(*this, rpc, *context, *writer);
    return Run(rpc, slots, [&] { return handler(*request, call); });
  };
  const auto many_requests = [=, this, &slots](
                                 SyncService*, ServerContext* context,
                                 grpc::ServerReaderWriter<Message, ByteBuffer>* stream) {
    SyncCall call(*this, rpc, *context, *stream);
    return Run(rpc, slots, [&] {
      for (ByteBuffer request; stream->Read(&request);) PGL_RETURN_IF_ERROR(handler(request, call));
      return absl::OkStatus();
    });
  };
  if (rpc == Rpc::kReflection) {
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

grpc::Status SyncService::Run(Rpc rpc, Slots& slots, absl::FunctionRef<absl::Status()> body) {
  const RequestClock::time_point start = RequestClock::now();
  const Slots::Slot slot = slots.TryTake();
  const absl::Status status =
      slot ? body() : RefuseStream(rpc, "calls of this kind", slots.limit(), state_.telemetry);
  // A client that leaves hears nothing, and is no failure of the server's.
  const auto code = absl::IsCancelled(status) ? grpc::CANCELLED : ToGrpcCode(status.code());
  state_.telemetry.shared_requests().Count(rpc, code, RequestClock::now() - start);
  return ToGrpcStatus(status);
}

}  // namespace pangolin::server
