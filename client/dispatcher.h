// Gathers calls into Pipeline messages, and sees each one to its answer or its deadline.
//
// There is no timer. A call leaves at once, on its caller's thread, unless a message is being
// written or kMaxMessagesInFlight are unanswered; the calls that pile up meanwhile form the next
// message. All messages use one stream, which keeps them in order.
//
// A stream is retired when a write on it times out, since only its end makes the server drop that
// write; when a transaction is given up, since only a new stream can tell the server; and when
// calls go to another node. The next stream opens only once it has closed, which keeps the order.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/deadline.h"
#include "client/transport.h"

namespace pangolin::client {

// Safe to call from any thread. Callbacks run on its own, with no lock held.
class Dispatcher final : private Stream::Listener {
 public:
  Dispatcher(const Options& options, Transport& transport);
  Dispatcher(const Dispatcher&) = delete;
  Dispatcher& operator=(const Dispatcher&) = delete;
  ~Dispatcher() = default;

  // Refuses new calls and waits for the others. It must come before the destructor.
  void Close();

  void Submit(Operation operation, Deadline deadline, Callback<Result> done);
  // Counts against the same bounds, but travels by itself.
  void SubmitTxn(v1::TxnRequest request, Deadline deadline, Callback<v1::TxnResponse> done);

  [[nodiscard]] bool InCallback() const { return std::this_thread::get_id() == thread_.get_id(); }

 private:
  using Lock = std::unique_lock<std::mutex>;

  struct Call {
    Operation operation;
    size_t bytes = 0;
    Deadline deadline;
    Callback<Result> done;  // empty once the call has timed out in flight
    bool alone = false;     // a get whose value did not fit in a shared response
    Retry retry;
  };
  using Message = std::vector<Call>;

  enum class StreamState {
    kOpen,
    kRetiring,  // it takes no more messages, and some write on it is still awaited
    kRetired,   // and cancelled
  };

  struct Answer {
    Callback<Result> done;
    absl::StatusOr<Result> result;
  };

  void OnWritable() override;
  void OnResponse(v1::PipelineResponse& response) override;
  void OnClosed(const absl::Status& cause, Ending ending) override;

  void Run();

  // These need the mutex.
  absl::Status Admit(Lock& lock, size_t bytes, Deadline deadline);
  void Release(size_t bytes);
  void Settle(Call& call, absl::StatusOr<Result> result);
  void Requeue(Message calls);
  void ExpireCalls();
  void RetireStreamIfDue();
  [[nodiscard]] Effect NextEffect() const;
  Message TakeMessage();
  // These give it up.
  void SendNext(Lock lock);
  void Proceed(Lock lock);

  const Options& options_;
  Transport& transport_;
  const bool fails_over_;  // so a write that was sent may be refused, and needed again

  std::mutex mutex_;
  std::condition_variable room_;
  size_t pending_calls_ = 0;
  size_t pending_bytes_ = 0;
  std::deque<Call> queued_;        // not sent
  std::deque<Message> in_flight_;  // sent on `stream_`, oldest first
  std::shared_ptr<Stream> stream_;
  StreamState stream_state_ = StreamState::kOpen;
  uint64_t stream_txn_epoch_ = 0;
  bool writable_ = false;
  bool stream_used_ = false;
  Deadline next_expiry_;  // no call's deadline is much earlier
  bool closing_ = false;

  // Only `thread_` touches these.
  std::vector<Answer> answers_;  // settled, and waiting for the mutex to be given up
  bool answered_ = false;        // the stream has had a response
  bool out_of_step_ = false;     // the stream's responses no longer match its requests

  std::thread thread_;
};

}  // namespace pangolin::client
