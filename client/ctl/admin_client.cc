#include "client/ctl/admin_client.h"

#include <cstdlib>

#include <grpc/support/log.h>

#include "client/channel.h"
#include "client/stepped_call.h"
#include "pangolin/v1/admin.grpc.pb.h"

namespace pangolin::ctl {

using Stub = v1::Admin::Stub;

void PrepareGrpc() {
  client::DisableDeadlockDetector();
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread so far
  if (std::getenv("GRPC_VERBOSITY") == nullptr) gpr_set_log_function([](gpr_log_func_args*) {});
}

struct AdminClient::Impl {
  explicit Impl(const client::Options& given) : options(given), stub(client::OpenChannel(given)) {}

  template <typename Request, typename Response>
  absl::StatusOr<Response> Call(grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&,
                                                             Response*),
                                const Request& request) {
    grpc::ClientContext context;
    context.set_deadline(client::ToTimespec(client::DeadlineAfter(options.timeout)));
    client::Authorize(context, options);
    Response response;
    const grpc::Status status = (stub.*method)(&context, request, &response);
    if (!status.ok()) return client::FromGrpc(status, options);
    return response;
  }

  const client::Options options;
  Stub stub;
};

AdminClient::AdminClient(const client::Options& options) : impl_(std::make_unique<Impl>(options)) {}

AdminClient::~AdminClient() = default;

absl::StatusOr<v1::GetStatusResponse> AdminClient::GetStatus() {
  return impl_->Call(&Stub::GetStatus, v1::GetStatusRequest());
}

absl::StatusOr<v1::InjectFaultResponse> AdminClient::InjectFault(
    const v1::InjectFaultRequest& request) {
  return impl_->Call(&Stub::InjectFault, request);
}

absl::StatusOr<v1::ListEventsResponse> AdminClient::ListEvents(uint32_t limit) {
  v1::ListEventsRequest request;
  request.set_limit(limit);
  return impl_->Call(&Stub::ListEvents, request);
}

absl::StatusOr<v1::ListLostKeysResponse> AdminClient::ListLostKeys(uint32_t limit) {
  v1::ListLostKeysRequest request;
  request.set_limit(limit);
  return impl_->Call(&Stub::ListLostKeys, request);
}

absl::Status AdminClient::AcceptLoss() {
  grpc::ClientContext context;
  client::Authorize(context, impl_->options);
  v1::AcceptLossResponse response;
  return client::FromGrpc(impl_->stub.AcceptLoss(&context, {}, &response), impl_->options);
}

absl::StatusOr<v1::ScrubProgress> AdminClient::Scrub(
    absl::FunctionRef<void(const v1::ScrubProgress&)> observe) {
  grpc::ClientContext context;
  client::Authorize(context, impl_->options);
  const auto reader = impl_->stub.Scrub(&context, v1::ScrubRequest());
  v1::ScrubProgress progress;
  while (reader->Read(&progress)) observe(progress);
  const grpc::Status status = reader->Finish();
  if (!status.ok()) return client::FromGrpc(status, impl_->options);
  if (!progress.done()) return absl::InternalError("the server ended the scrub before it was done");
  return progress;
}

absl::StatusOr<v1::GrowResponse> AdminClient::Grow(uint64_t pool_bytes) {
  v1::GrowRequest request;
  request.set_pool_bytes(pool_bytes);
  return impl_->Call(&Stub::Grow, request);
}

absl::Status AdminClient::Backup(bool may_block,
                                 absl::FunctionRef<absl::Status(v1::BackupChunk&)> take) {
  constexpr int kSmallWindowBytes = 384 << 10;
  client::SteppedCall call(impl_->options, impl_->options.timeout);
  grpc::ChannelArguments arguments;
  if (may_block) {
    arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);
    arguments.SetInt(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, kSmallWindowBytes);
    call.context().AddMetadata("pangolin-small-window", "1");
  }
  Stub stub(client::OpenChannel(impl_->options, arguments));
  const auto reader = stub.AsyncBackup(&call.context(), {}, &call.queue(), nullptr);
  absl::Status taken;
  const absl::Status ended = call.ReadAll(*reader, [&](v1::BackupChunk& chunk) {
    taken = take(chunk);
    return taken.ok();
  });
  return taken.ok() ? ended : taken;
}

}  // namespace pangolin::ctl
