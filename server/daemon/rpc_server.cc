#include "server/daemon/rpc_server.h"

#include <utility>
#include <vector>

#include <grpc/grpc.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/impl/service_type.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include "engine/base/status.h"
#include "server/daemon/admin_service.h"
#include "server/daemon/call_gate.h"
#include "server/daemon/kv_calls.h"
#include "server/daemon/wire.h"
#include "server/daemon/worker.h"

namespace pangolin::server {
namespace {

using grpc::experimental::ExternalConnectionAcceptor;

constexpr int kMaxStreamsPerConnection = 1024;
constexpr int kMaxAdminThreads = kMaxScrubCalls + kMaxHealthWatches + 64;
// Closing a socket can discard what it has not yet sent, so the last answers get this long to
// leave.
constexpr absl::Duration kLinger = absl::Milliseconds(200);
constexpr int kKeepaliveMillis = 60'000;
constexpr int kMinClientPingMillis = 1'000;

void SetLimits(grpc::ServerBuilder& builder) {
  // By default gRPC takes messages of 4 MiB, and any number of streams and threads.
  builder.SetMaxReceiveMessageSize(kMaxMessageBytes);
  builder.SetMaxSendMessageSize(kMaxMessageBytes);
  builder.AddChannelArgument(GRPC_ARG_MAX_CONCURRENT_STREAMS, kMaxStreamsPerConnection);
  builder.SetResourceQuota(grpc::ResourceQuota().SetMaxThreads(kMaxAdminThreads));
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
  GrpcServer(Store& store, const RpcOptions& options)
      : kv_(MakeKvService()),
        admin_(MakeAdminService(store, gate_, options)),
        health_(MakeHealthService(store.pool(), gate_)) {}

  ~GrpcServer() override {
    if (server_ == nullptr) return;
    const bool was_busy = !gate_.empty();
    gate_.Close();
    for (const auto& worker : workers_) worker->Drain();
    gate_.WaitUntilEmpty(absl::FromChrono(kDrainDeadline));
    if (was_busy) absl::SleepFor(kLinger);
    // Shutdown alone answers a call that is just arriving with CANCELLED, and waits for idle
    // clients that never read. Closing the connections first gives the promised UNAVAILABLE.
    grpc_server_cancel_all_calls(server_->c_server());
    // Without a deadline this would wait for any connection that is still being set up.
    server_->Shutdown(std::chrono::system_clock::now());
    for (const auto& worker : workers_) worker->Join();
  }

  absl::Status Build(Store& store, unsigned worker_count) {
    // Nothing else refers to the reflection library, so without this call the linker drops it.
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
    grpc::ServerBuilder builder;
    SetLimits(builder);
    // Each connection would otherwise keep statistics that nothing reads.
    builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
    for (grpc::Service* service : {kv_.get(), admin_.get(), health_.get()}) {
      builder.RegisterService(service);
    }
    acceptor_ = builder.experimental().AddExternalConnectionAcceptor(
        grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD,
        grpc::InsecureServerCredentials());
    for (unsigned i = 0; i < worker_count; ++i) {
      workers_.push_back(std::make_unique<Worker>(store, gate_, builder.AddCompletionQueue()));
    }
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) return absl::InternalError("gRPC could not start its server");
    for (const auto& worker : workers_) {
      AcceptKvCalls(*kv_, *worker);
      worker->Start();
    }
    return absl::OkStatus();
  }

  void Adopt(int listener_fd, int connection_fd) override {
    ExternalConnectionAcceptor::NewConnectionParameters connection{.listener_fd = listener_fd,
                                                                   .fd = connection_fd};
    acceptor_->HandleNewConnection(&connection);
  }

 private:
  CallGate gate_;
  std::unique_ptr<grpc::Service> kv_;
  std::unique_ptr<grpc::Service> admin_;
  std::unique_ptr<grpc::Service> health_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::unique_ptr<ExternalConnectionAcceptor> acceptor_;
  // Last, because services and queues must outlive it.
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<RpcServer>> RpcServer::Start(Store& store,
                                                            const RpcOptions& options) {
  auto server = std::make_unique<GrpcServer>(store, options);
  PGL_RETURN_IF_ERROR(server->Build(store, options.workers));
  return server;
}

}  // namespace pangolin::server
