// A streaming call that may take any time as a whole, but not for one step.
#pragma once

#include <chrono>

#include <absl/status/status.h>
#include <grpcpp/grpcpp.h>
#include <pangolin/client.h>

#include "client/channel.h"

namespace pangolin::client {

// Its steps are taken one at a time on the calling thread, each under its own timeout.
class SteppedCall {
 public:
  SteppedCall(const Options& options, std::chrono::milliseconds timeout)
      : options_(options), timeout_(timeout) {
    context_.set_wait_for_ready(options.wait_for_server);
    Authorize(context_, options);
  }
  SteppedCall(const SteppedCall&) = delete;
  SteppedCall& operator=(const SteppedCall&) = delete;
  ~SteppedCall() {
    queue_.Shutdown();
    void* tag = nullptr;
    bool ok = false;
    while (queue_.Next(&tag, &ok)) {
    }
  }

  grpc::ClientContext& context() { return context_; }
  grpc::CompletionQueue& queue() { return queue_; }
  void set_timeout(std::chrono::milliseconds timeout) { timeout_ = timeout; }

  // Gives `visit` each message of a call that was just started on context() and queue(). If that
  // returns false, the call is cancelled and counts as a success.
  template <typename Message, typename Visit>
  absl::Status ReadAll(grpc::ClientAsyncReader<Message>& reader, Visit visit) {
    Message message;
    bool wanted = true;
    bool open = Await();
    while (open && wanted) {
      reader.Read(&message, nullptr);
      open = Await();
      if (open) wanted = visit(message);
    }
    if (!wanted) context_.TryCancel();
    grpc::Status status;
    reader.Finish(&status, nullptr);
    Await();
    if (!wanted) return absl::OkStatus();
    if (timed_out_) return TimeoutError(options_.address);
    return FromGrpc(status, options_);
  }

 private:
  // Returns whether the step that was just started succeeded.
  bool Await() {
    void* tag = nullptr;
    bool ok = false;
    if (queue_.AsyncNext(&tag, &ok, ToTimespec(DeadlineAfter(timeout_))) !=
        grpc::CompletionQueue::GOT_EVENT) {
      timed_out_ = true;
      context_.TryCancel();
      queue_.Next(&tag, &ok);
    }
    return ok && !timed_out_;
  }

  const Options& options_;
  std::chrono::milliseconds timeout_;
  grpc::CompletionQueue queue_;
  grpc::ClientContext context_;
  bool timed_out_ = false;
};

}  // namespace pangolin::client
