// What all calls of the Kv service do alike: admission, roles, the budget, the counts, and the end.
#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <grpcpp/server_context.h>
#include <grpcpp/support/byte_buffer.h>

#include "server/daemon/cluster/tenure.h"
#include "server/daemon/kv/detour.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {

class KvCall : public Call, private Detour::Owner {
 public:
  ~KvCall() override;

  bool IsAbandoned() final;
  absl::Status CheckAwaited() final;
  [[nodiscard]] std::string ClientName() const final;
  [[nodiscard]] size_t RequestBytes() const final;
  int64_t OnExecuted(Batch& batch) final;
  absl::Status OnSideTurn(Task& task) override { return Fill(task); }
  void Deliver(const absl::Status& refusal) final;
  void OnShortage(RequestClock::time_point too_old) final;

 protected:
  KvCall(Worker& worker, Rpc rpc);

  [[nodiscard]] Rpc rpc() const { return rpc_; }
  [[nodiscard]] ServerState& state() const { return worker().state(); }
  grpc::ServerContext* context() { return &context_; }
  grpc::ByteBuffer* request_buffer() { return &request_buffer_; }

  // gRPC is done with it, which a call with no operation under way would not notice.
  virtual void OnEnded() {}
  // A client has made the call.
  void Begin();
  // Follows the last completion of its own operations. Deletes it, now or once gRPC is done with
  // it.
  void Retire();
  // Counts this call against --max-streams for the rest of its life.
  absl::Status OpenStream();
  absl::Status Authorize(Role needed, std::string_view what);

  // Takes up the request that has arrived, unless the daemon is stopping.
  absl::Status Admit();
  // Leads to RunHere, unless another node is the primary. Then the request goes there, and OnReady
  // follows with each response. A client that wants to is told to go there itself, unless the call
  // has `begun` here.
  void Route(bool begun = false);
  virtual void RunHere();
  // For a stream: whether a handover should wait a moment for it.
  void HoldUpHandover(bool holds);
  // Null unless the request has gone to the primary.
  [[nodiscard]] Detour* detour() const { return detour_.get(); }
  // Whether the epoch in which it began to run here is over.
  [[nodiscard]] bool IsDeposed() const;
  // Has the call's end say that no request without an answer has been executed.
  absl::Status Unexecuted(absl::Status status);
  [[nodiscard]] std::string_view response() const {
    return {reinterpret_cast<const char*>(response_.begin()), response_.size()};
  }
  void DropResponse();

  // Its bytes, in one piece. They stay valid until ReleaseRequest.
  absl::StatusOr<std::string_view> Flatten();
  void ReleaseRequest();
  // Admits the request and has it executed, here or on another thread. OnReady follows.
  void Submit();
  // The first step of OnReady after Submit. Returns why the call fails as a whole, if it does.
  absl::Status Conclude(const absl::Status& refusal);
  // Counts the request that was admitted last.
  void Count(const absl::Status& status);

  // Runs an encoder of wire.h straight into memory that gRPC will send. Returns the size, which the
  // caller adds to its thread's budget.
  template <typename Encoder, typename... Arguments>
  int64_t Encode(Encoder encoder, const Arguments&... arguments) {
    encoder(arguments..., [&](size_t size) {
      response_ = grpc::Slice(size);
      // The slice is new and not yet shared, but gRPC has no mutable accessor.
      return const_cast<uint8_t*>(response_.begin());
    });
    return static_cast<int64_t>(response_.size());
  }
  [[nodiscard]] bool has_response() const { return response_.size() > 0; }
  // What was encoded, to be sent. It counts against the budget until OnSent.
  grpc::ByteBuffer TakeResponse();
  void OnSent() { worker().budget().Add(-std::exchange(unsent_bytes_, 0)); }
  // For a call that sends many responses to one request.
  void NoteProgress() { progressed_ = RequestClock::now(); }

 private:
  // gRPC completes it when a call that has begun is over, whichever side ended it.
  class EndTag final : public Tag {
   public:
    explicit EndTag(KvCall& call) : call_(call) {}
    void OnCompletion(bool ok) override;

   private:
    KvCall& call_;
  };

  bool TryHere() final;
  void OnRelayed(const absl::Status& status, grpc::Slice response, bool unexecuted) final;
  void DeliverIfSafe();
  bool IsSuperseded();
  absl::Status Fill(Task& task);
  absl::Status AuthorizeWrites(Batch& batch);

  const Rpc rpc_;
  CallGate::Pass pass_;
  ConcurrencyLimit::Slot stream_slot_;
  grpc::ServerContext context_;
  std::optional<Caller> caller_;  // made when it is first needed, which most unary calls never do

  EndTag end_tag_{*this};
  bool end_tag_due_ = false;
  bool retired_ = false;
  std::atomic<bool> ended_ = false;
  RequestClock::time_point deadline_ = RequestClock::time_point::max();
  std::optional<Sender> sender_;
  uint64_t sender_changes_seen_ = 0;
  absl::Status abandonment_;

  // The slice may share gRPC's read buffer, and must go first. When its quota is used up, gRPC 1.51
  // crashes if a Slice frees that memory; a ByteBuffer sets up the context that it needs.
  grpc::ByteBuffer request_buffer_;
  grpc::Slice request_;
  RequestClock::time_point admitted_;
  // Operations of a Pipeline message that the caller's role does not allow, and why.
  std::vector<uint32_t> denied_;
  absl::Status denial_;

  // In a cluster.
  uint32_t epoch_ = 0;  // in which the request runs here
  Tenure::Pass tenure_pass_;
  Tenure::Pass stream_pass_;
  Tenure::Ticket ticket_;
  absl::Status held_refusal_;
  RequestClock::time_point hopeful_at_;  // when the answer was last held in a sound cluster
  Worker::Waiter waiter_ = [this] { DeliverIfSafe(); };
  std::unique_ptr<Detour> detour_;
  bool has_trailer_ = false;

  absl::Status outcome_;
  grpc::Slice response_;
  int64_t unsent_bytes_ = 0;
  RequestClock::time_point progressed_;
  bool cut_off_ = false;
};

}  // namespace pangolin::server
