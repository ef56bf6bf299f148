#include "server/daemon/rpc_server.h"

#include <algorithm>
#include <chrono>
#include <utility>
#include <vector>

#include <grpc/grpc.h>
#include <grpcpp/impl/service_type.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include "engine/base/status.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/admin/sync_service.h"
#include "server/daemon/calls/credentials.h"
#include "server/daemon/cluster/cluster.h"
#include "server/daemon/config/threads.h"
#include "server/daemon/kv/kv_service.h"
#include "server/daemon/kv/kv_threads.h"
#include "server/daemon/kv/wire.h"

namespace pangolin::server {
namespace {

using grpc::experimental::ExternalConnectionAcceptor;

constexpr int kMaxStreamsPerConnection = 1024;
// Closing a socket can discard what it has not yet sent, so the last answers get this long to
// leave.
constexpr absl::Duration kLinger = absl::Milliseconds(200);
constexpr absl::Duration kMaxHandshake = absl::Seconds(10);
constexpr int kKeepaliveMillis = 60'000;
constexpr int kMinClientPingMillis = 1'000;

void SetLimits(grpc::ServerBuilder& builder, const Limits& limits, int threads) {
  // By default gRPC takes messages of 4 MiB, and any number of streams and threads.
  builder.SetMaxReceiveMessageSize(kMaxMessageBytes);
  builder.SetMaxSendMessageSize(kMaxMessageBytes);
  builder.AddChannelArgument(GRPC_ARG_MAX_CONCURRENT_STREAMS, kMaxStreamsPerConnection);
  // gRPC buffers a whole request before it checks the size or tells us of it, so only its own quota
  // can bound them. It enforces that by resetting streams, and not only the guilty ones.
  builder.SetResourceQuota(
      grpc::ResourceQuota().Resize(limits.max_bytes_in_flight).SetMaxThreads(threads));
  // A connection that never speaks would keep its place for two minutes.
  builder.AddChannelArgument(
      GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS,
      static_cast<int>(absl::ToInt64Milliseconds(std::min(limits.stall_timeout, kMaxHandshake))));
  // gRPC inflates a whole message before it checks the size, so compression would undo the limit.
  builder.SetCompressionAlgorithmSupportStatus(GRPC_COMPRESS_DEFLATE, false);
  builder.SetCompressionAlgorithmSupportStatus(GRPC_COMPRESS_GZIP, false);
  // Pings free the calls of a client whose host is gone, and clients may ping for the same reason.
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMillis);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, kKeepaliveMillis);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS,
                             kMinClientPingMillis);
}

class GrpcServer final : public RpcServer {
 public:
  explicit GrpcServer(ServerState& state) : state_(state), kv_(MakeKvService()), others_(state) {}

  ~GrpcServer() override {
    if (server_ == nullptr) return;
    const bool was_busy = !state_.gate.empty();
    state_.gate.Close();
    for (const auto& worker : kv_threads_.workers()) worker->Drain();
    state_.gate.WaitUntilEmpty(state_.options.limits.drain_timeout);
    state_.drain_expired = true;
    if (state_.cluster != nullptr) state_.cluster->StopServing();
    if (was_busy) absl::SleepFor(kLinger);
    // Shutdown alone answers a call that is just arriving with CANCELLED, and waits for idle
    // clients that never read. Closing the connections first gives the promised UNAVAILABLE.
    grpc_server_cancel_all_calls(server_->c_server());
    for (Listener* listener : listeners_) listener->connections().DropAll();
    // Without a deadline this would wait for any connection that is still being set up.
    server_->Shutdown(std::chrono::system_clock::now());
    for (const auto& worker : kv_threads_.workers()) worker->Join();
    if (state_.cluster != nullptr) state_.cluster->tenure().SetListener(nullptr);
  }

  absl::Status Build() {
    AddAdminCalls(others_);
    AddBackupCall(others_);
    AddClusterCalls(others_);
    AddPeerCall(others_);
    AddHealthCalls(others_);
    AddReflectionCalls(others_);
    grpc::ServerBuilder builder;
    SetLimits(builder, state_.options.limits,
              ThreadsForCalls(state_.options, others_.threads_needed()));
    // Each connection would otherwise keep statistics that nothing reads.
    builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
    builder.RegisterService(kv_.get());
    builder.RegisterService(&others_);
    const auto add_acceptor = [&](bool tls) {
      return builder.experimental().AddExternalConnectionAcceptor(
          grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD,
          MakeCredentials(state_, tls));
    };
    plain_acceptor_ = add_acceptor(false);
    if (state_.access.certificates() != nullptr) tls_acceptor_ = add_acceptor(true);
    for (unsigned i = 0; i < state_.options.workers; ++i) {
      kv_threads_.AddWorker(builder.AddCompletionQueue());
    }
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) return absl::InternalError("gRPC could not start its server");
    for (const auto& worker : kv_threads_.workers()) {
      AcceptKvCalls(*kv_, *worker);
      worker->Start();
    }
    if (state_.cluster != nullptr) {
      state_.cluster->tenure().SetListener(
          [this](bool is_turn) { kv_threads_.NoteClusterChange(is_turn); });
    }
    return absl::OkStatus();
  }

  absl::Status Serve(Listener& listener) override {
    listeners_.push_back(&listener);
    ExternalConnectionAcceptor& acceptor =
        tls_acceptor_ != nullptr && !listener.is_unix() ? *tls_acceptor_ : *plain_acceptor_;
    return listener.Start(state_.options.limits.max_connections, state_.telemetry,
                          [&acceptor](int listener_fd, int connection_fd) {
                            ExternalConnectionAcceptor::NewConnectionParameters connection{
                                .listener_fd = listener_fd, .fd = connection_fd};
                            acceptor.HandleNewConnection(&connection);
                          });
  }

  void Tick() override {
    kv_threads_.Tick();
    others_.CutOffStalledCalls();
    ReportAnyShortage();
    if (state_.cut_off_calls == 0) return;
    const auto patience = absl::ToChronoMilliseconds(state_.options.limits.stall_timeout);
    for (Listener* listener : listeners_) listener->connections().DropStuck(patience);
  }

 private:
  // A Kv call may stall for as long as it likes, as under a pager, until others lack its memory.
  void ReportAnyShortage() {
    const RequestClock::time_point now = RequestClock::now();
    const uint64_t refusals = state_.telemetry.refusals[static_cast<size_t>(Refusal::kBytes)];
    if (std::exchange(byte_refusals_, refusals) != refusals) {
      shortage_until_ =
          now + absl::ToChronoMilliseconds(state_.options.limits.stall_timeout + absl::Seconds(1));
    }
    if (now > shortage_until_) return;
    for (const auto& worker : kv_threads_.workers()) worker->ReportShortage();
  }

  ServerState& state_;
  std::vector<Listener*> listeners_;
  uint64_t byte_refusals_ = 0;
  RequestClock::time_point shortage_until_;
  std::unique_ptr<grpc::Service> kv_;
  SyncService others_;
  KvThreads kv_threads_{state_};
  std::unique_ptr<ExternalConnectionAcceptor> plain_acceptor_;
  std::unique_ptr<ExternalConnectionAcceptor> tls_acceptor_;
  // Last, because services and queues must outlive it.
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<RpcServer>> RpcServer::Start(ServerState& state) {
  // Never undone: the library's shutdown waits for ever for a thread that it failed to start.
  grpc_init();
  auto server = std::make_unique<GrpcServer>(state);
  PGL_RETURN_IF_ERROR(server->Build());
  return server;
}

}  // namespace pangolin::server
