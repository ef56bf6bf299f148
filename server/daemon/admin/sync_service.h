// The calls that get a thread of their own from gRPC, so that a long one never holds up a worker.
#pragma once

#include <deque>
#include <functional>
#include <mutex>
#include <string>
#include <utility>

#include <absl/container/flat_hash_map.h>
#include <absl/status/status.h>
#include <google/protobuf/message.h>
#include <grpcpp/client_context.h>
#include <grpcpp/impl/codegen/proto_utils.h>
#include <grpcpp/impl/service_type.h>
#include <grpcpp/server_context.h>
#include <grpcpp/support/sync_stream.h>

#include "engine/base/status.h"
#include "server/daemon/calls/server_state.h"

namespace pangolin::server {

class SyncService;

// One call, as its handler sees it.
class SyncCall {
 public:
  using Message = google::protobuf::Message;
  using Writer = grpc::internal::WriterInterface<Message>;

  SyncCall(SyncService& service, Rpc rpc, grpc::ServerContext& context, Writer& writer);

  // Fails once the client has left, or its token has been withdrawn.
  absl::Status CheckClient();
  // Also fails if the client takes nothing for the stall timeout, and `extra_patience` more.
  absl::Status Send(const Message& response, RequestClock::duration extra_patience = {});

  // For what only some requests of the RPC need.
  absl::Status CheckRole(Role needed, std::string_view what) { return caller_.Check(needed, what); }
  // For a call to the primary on this one's behalf, which ends when this one does.
  [[nodiscard]] std::unique_ptr<grpc::ClientContext> PassOn() const;
  // What a handler keeps from one request of a stream to the next.
  std::string& gathered() { return gathered_; }

  [[nodiscard]] std::string ClientName() const;
  [[nodiscard]] bool HasHeader(const char* name) const;

 private:
  friend class SyncService;

  SyncService& service_;
  const Rpc rpc_;
  grpc::ServerContext& context_;
  Writer& writer_;
  Caller caller_;
  std::string gathered_;
  bool stalled_ = false;  // under the service's mutex
};

// It stands in for the generated services, which parse a request before anything can look at its
// size: 80 MiB of unknown fields then take 1.5 GB. It also counts and bounds every call alike.
class SyncService final : public grpc::Service {
 public:
  // For calls that are over in a moment. Together they have this many threads.
  static constexpr int kBrief = 64;

  explicit SyncService(ServerState& state) : state_(state) {}

  // `handler` runs for each request of a call, and sends as many responses as the RPC has. Calls
  // past `max_calls` at once are refused.
  template <typename Request>
  void Add(Rpc rpc, int max_calls,
           absl::Status (*handler)(ServerState&, const Request&, SyncCall&)) {
    AddRaw(rpc, max_calls, [this, rpc, handler](const grpc::ByteBuffer& bytes, SyncCall& call) {
      Request request;
      PGL_RETURN_IF_ERROR(Parse(rpc, bytes, request));
      return handler(state_, request, call);
    });
  }

  // Call it now and then, from any thread.
  void CutOffStalledCalls();

  // Enough that long calls at their limits leave kBrief threads for the others.
  [[nodiscard]] int threads_needed() const { return threads_needed_; }
  [[nodiscard]] ServerState& state() const { return state_; }

 private:
  friend class SyncCall;
  using RawHandler = std::function<absl::Status(const grpc::ByteBuffer&, SyncCall&)>;

  static absl::Status Parse(Rpc rpc, const grpc::ByteBuffer& bytes, SyncCall::Message& request);
  void AddRaw(Rpc rpc, int max_calls, const RawHandler& handler);
  grpc::Status Run(SyncCall& call, ConcurrencyLimit& slots, absl::FunctionRef<absl::Status()> body);

  ServerState& state_;
  std::deque<ConcurrencyLimit> slots_;
  int threads_needed_ = kBrief;
  std::mutex mutex_;
  absl::flat_hash_map<SyncCall*, RequestClock::time_point> send_deadlines_;
};

}  // namespace pangolin::server
