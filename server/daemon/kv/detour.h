// Takes a request that cannot run here to the primary, or holds it until there is one.
#pragma once

#include <memory>
#include <string>

#include <grpcpp/client_context.h>
#include <grpcpp/server_context.h>
#include <grpcpp/support/async_stream.h>
#include <grpcpp/support/byte_buffer.h>

#include "server/daemon/cluster/tenure.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {

// One request's way. It is sent a second time only if it is known not to have been executed, or
// only reads. It runs on its call's worker.
class Detour final : public Tag {
 public:
  // Each of these may destroy the detour.
  class Owner {
   public:
    // If the request can run here after all, this begins that and returns true.
    virtual bool TryHere() = 0;
    // Why nobody waits for the answer, if so.
    virtual absl::Status CheckAwaited() = 0;
    // A response, an error, or for a stream neither once it has ended. With `unexecuted` the error
    // is one after which the client may send the request again.
    virtual void OnRelayed(const absl::Status& status, grpc::Slice response, bool unexecuted) = 0;

   protected:
    ~Owner() = default;
  };

  // Unless it `may_redirect`, it passes the request on even for a client that would rather not.
  Detour(Owner& owner, Worker& worker, Rpc rpc, grpc::ServerContext& context,
         const grpc::ByteBuffer& request, bool may_redirect);
  Detour(const Detour&) = delete;
  Detour& operator=(const Detour&) = delete;
  ~Detour() { worker_.StopStirring(waiter_); }

  // Begins, and is called again whenever the way may have opened.
  void Try();
  // For a stream: asks for the next response.
  void Next();
  // The owner hears of it as an error.
  void Cancel();

  [[nodiscard]] bool has_ended() const { return state_ == State::kEnded; }
  // Whether the primary itself has failed the request, so that it is no longer on its way.
  [[nodiscard]] bool was_answered() const { return was_answered_; }

  void OnCompletion(bool ok) override;

 private:
  enum class State { kWaiting, kWriting, kReading, kIdle, kFinishing, kEnded };
  using Stream = grpc::ClientAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

  [[nodiscard]] bool is_stream() const { return rpc_ == Rpc::kScan || rpc_ == Rpc::kWatch; }
  void Send(const std::shared_ptr<grpc::Channel>& channel);
  void OnFinished();
  void Wait();
  void End(const absl::Status& status, bool unexecuted);
  grpc::Slice TakeResponse();

  Owner& owner_;
  Worker& worker_;
  const Rpc rpc_;
  grpc::ServerContext& context_;
  const grpc::ByteBuffer request_;
  const bool begun_;
  const bool redirects_;
  const RequestClock::time_point give_up_at_;
  Worker::Waiter waiter_ = [this] { Try(); };

  State state_ = State::kWaiting;
  bool has_response_ = false;
  bool was_answered_ = false;
  grpc::ByteBuffer response_;
  grpc::Status status_;
  std::shared_ptr<Tenure::Line> line_;
  ConcurrencyLimit::Slot place_;  // on that line
  std::unique_ptr<grpc::ClientContext> upstream_;
  std::unique_ptr<Stream> stream_;
};

}  // namespace pangolin::server
