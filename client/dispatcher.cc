#include "client/dispatcher.h"

#include <algorithm>
#include <iterator>
#include <utility>

#include <google/protobuf/arena.h>

#include "client/address.h"
#include "client/errors.h"
#include "client/wire.h"

namespace pangolin::client {
namespace {

// Enough to keep the server busy while a response is handled here. More only makes messages
// smaller.
constexpr size_t kMaxMessagesInFlight = 3;
// Far below the server's limits, so that no message holds a worker for long.
constexpr size_t kMaxGatheredCalls = 1024;
constexpr size_t kMaxGatheredBytes = size_t{1} << 20;
// Looking for expired calls walks them all, so it is done no more often than this.
constexpr std::chrono::milliseconds kExpiryGrain(1);

bool IsGet(const Operation& operation) { return operation.kind == Operation::Kind::kGet; }

// Whatever code the stream ended with, a write that was on it must not get one that promises that
// nothing was written.
absl::Status UnknownOutcome(const absl::Status& cause) {
  return WithRemark(IsUnreachable(cause) ? cause : absl::UnavailableError(cause.ToString()),
                    kOutcomeUnknown);
}

}  // namespace

Dispatcher::Dispatcher(const Options& options, Transport& transport)
    : options_(options),
      transport_(transport),
      fails_over_(IsList(options.address)),
      next_expiry_(DeadlineAfter(kLongestTimeout)),
      thread_([this] { Run(); }) {}

void Dispatcher::Close() {
  {
    const Lock lock(mutex_);
    closing_ = true;
  }
  transport_.Wake();
  thread_.join();
}

void Dispatcher::Submit(Operation operation, Deadline deadline, Callback<Result> done) {
  const size_t bytes = operation.key.size() + operation.value.size();
  Lock lock(mutex_);
  if (absl::Status refused = Admit(lock, bytes, deadline); !refused.ok()) {
    lock.unlock();
    return done(std::move(refused));
  }
  queued_.push_back({std::move(operation), bytes, deadline, std::move(done)});
  if (deadline < next_expiry_) {
    next_expiry_ = deadline;
    transport_.Wake();
  }
  // The calls that one response's callbacks make leave together, after the last of those.
  if (!InCallback()) SendNext(std::move(lock));
}

void Dispatcher::SubmitTxn(v1::TxnRequest request, Deadline deadline,
                           Callback<v1::TxnResponse> done) {
  const size_t bytes = request.ByteSizeLong();
  Lock lock(mutex_);
  absl::Status refused = Admit(lock, bytes, deadline);
  lock.unlock();
  if (!refused.ok()) return done(std::move(refused));
  transport_.StartTxn(
      std::move(request), deadline,
      [this, bytes, done = std::move(done)](absl::StatusOr<v1::TxnResponse> response) mutable {
        {
          const Lock held(mutex_);
          Release(bytes);
        }
        room_.notify_all();
        done(std::move(response));
      });
}

void Dispatcher::Run() {
  while (true) {
    Lock lock(mutex_);
    if (Clock::now() >= next_expiry_) {
      ExpireCalls();
      Proceed(std::move(lock));
      continue;
    }
    if (closing_ && pending_calls_ == 0) {
      if (stream_ == nullptr) return;
      stream_->Cancel();
    }
    const Deadline next_expiry = next_expiry_;
    SendNext(std::move(lock));
    transport_.Poll(next_expiry);
  }
}

void Dispatcher::OnWritable() {
  const Lock lock(mutex_);
  writable_ = true;
}

void Dispatcher::OnResponse(v1::PipelineResponse& response) {
  Lock lock(mutex_);
  if (out_of_step_ || in_flight_.empty() ||
      std::cmp_not_equal(in_flight_.front().size(), response.results_size())) {
    out_of_step_ = true;
    stream_->Cancel();
    return;
  }
  answered_ = true;
  Message message = std::move(in_flight_.front());
  in_flight_.pop_front();
  Message again;
  auto answer = response.mutable_results()->begin();
  for (Call& call : message) {
    absl::StatusOr<Result> result = Decode(call.operation.kind, *answer++);
    if (call.done == nullptr) continue;
    if (!result.ok() && absl::IsResourceExhausted(result.status()) && IsGet(call.operation) &&
        message.size() > 1) {
      call.alone = true;
      again.push_back(std::move(call));
    } else {
      Settle(call, std::move(result));
    }
  }
  Requeue(std::move(again));
  Proceed(std::move(lock));
}

void Dispatcher::OnClosed(const absl::Status& cause, Ending ending) {
  Lock lock(mutex_);
  const absl::Status status =
      out_of_step_ ? absl::InternalError("the server's responses do not match the requests")
                   : cause;
  // The server checks the token before it reads a stream's first message.
  const bool denied =
      !answered_ && (absl::IsUnauthenticated(status) || absl::IsPermissionDenied(status));
  const bool retired = std::exchange(stream_state_, StreamState::kOpen) == StreamState::kRetired;
  // The server may not know yet that the stream has ended, and still hold its messages.
  if (!in_flight_.empty() && ending != Ending::kRefused) transport_.GiveUpStreams();
  Message again;
  for (Message& message : std::exchange(in_flight_, {})) {
    for (Call& call : message) {
      if (call.done == nullptr) continue;
      if (ending == Ending::kRefused ||
          (IsGet(call.operation) && !denied &&
           (retired || call.retry.Allows(Effect::kRead, Ending::kBroken, stream_->generation())))) {
        again.push_back(std::move(call));
      } else {
        Settle(call, IsGet(call.operation) || denied ? status : UnknownOutcome(status));
      }
    }
  }
  Requeue(std::move(again));
  // Queued calls get the next stream, unless this one shows that none can be had.
  if (!stream_used_ && !retired && ending == Ending::kFinal) {
    const absl::Status not_sent = WithRemark(status, kNotSent);
    for (Call& call : std::exchange(queued_, {})) {
      Settle(call, IsGet(call.operation) ? status : not_sent);
    }
  }
  stream_ = nullptr;
  writable_ = stream_used_ = answered_ = out_of_step_ = false;
  Proceed(std::move(lock));
}

// A call's own size does not count against it, or small calls could keep a large one out for good.
absl::Status Dispatcher::Admit(Lock& lock, size_t bytes, Deadline deadline) {
  if (closing_) return absl::CancelledError("the client is being destroyed");
  const auto below = [this](size_t times) {
    return pending_calls_ / times < options_.max_pending_calls &&
           pending_bytes_ / times < options_.max_pending_bytes;
  };
  if (InCallback()) {
    // Only this thread makes room, so it cannot wait for any. It may go over the bounds instead.
    if (!below(2)) {
      return absl::ResourceExhaustedError(
          "callbacks have made calls for twice max_pending_calls or max_pending_bytes");
    }
  } else if (!room_.wait_until(lock, deadline, [&] { return below(1); })) {
    return WithRemark(transport_.Timeout(), kNotSent);
  }
  ++pending_calls_;
  pending_bytes_ += bytes;
  return absl::OkStatus();
}

void Dispatcher::Release(size_t bytes) {
  --pending_calls_;
  pending_bytes_ -= bytes;
}

void Dispatcher::Settle(Call& call, absl::StatusOr<Result> result) {
  Release(call.bytes);
  answers_.push_back({std::exchange(call.done, nullptr), std::move(result)});
}

void Dispatcher::Requeue(Message calls) {
  queued_.insert(queued_.begin(), std::make_move_iterator(calls.begin()),
                 std::make_move_iterator(calls.end()));
}

// A call in flight keeps its place, since its result will still take one in the response.
void Dispatcher::ExpireCalls() {
  const Deadline now = Clock::now();
  const absl::Status timeout = transport_.Timeout();
  Deadline earliest = DeadlineAfter(kLongestTimeout);
  const auto expire = [&](Call& call, std::string_view fate_of_write) {
    if (call.done == nullptr) return;
    if (call.deadline > now) {
      earliest = std::min(earliest, call.deadline);
    } else {
      Settle(call, IsGet(call.operation) ? timeout : WithRemark(timeout, fate_of_write));
    }
  };
  for (Message& message : in_flight_) {
    for (Call& call : message) {
      expire(call, kOutcomeUnknown);
      if (call.done == nullptr && !IsGet(call.operation) && stream_state_ == StreamState::kOpen) {
        stream_state_ = StreamState::kRetiring;
      }
    }
  }
  for (Call& call : queued_) expire(call, kNotSent);
  std::erase_if(queued_, [](const Call& call) { return call.done == nullptr; });
  next_expiry_ = std::max<Deadline>(earliest, now + kExpiryGrain);
}

// Gets are not waited for, since they can be sent again.
void Dispatcher::RetireStreamIfDue() {
  if (stream_ == nullptr || stream_state_ == StreamState::kRetired) return;
  if (stream_txn_epoch_ != transport_.txn_epoch() ||
      stream_->generation() != transport_.generation()) {
    stream_state_ = StreamState::kRetiring;
  }
  if (stream_state_ == StreamState::kOpen) return;
  for (const Message& message : in_flight_) {
    for (const Call& call : message) {
      if (call.done != nullptr && !IsGet(call.operation)) return;
    }
  }
  stream_state_ = StreamState::kRetired;
  stream_->Cancel();
}

// It may look past the end of the next message.
Effect Dispatcher::NextEffect() const {
  const auto end =
      queued_.begin() + static_cast<ptrdiff_t>(std::min(queued_.size(), kMaxGatheredCalls));
  const auto reads = [](const Call& call) { return IsGet(call.operation); };
  return std::all_of(queued_.begin(), end, reads) ? Effect::kRead : Effect::kWrite;
}

Dispatcher::Message Dispatcher::TakeMessage() {
  auto end = queued_.begin() + 1;
  size_t bytes = queued_.front().bytes;
  const auto limit =
      queued_.front().alone
          ? end
          : queued_.begin() + static_cast<ptrdiff_t>(std::min(queued_.size(), kMaxGatheredCalls));
  for (; end != limit && !end->alone && bytes + end->bytes <= kMaxGatheredBytes; ++end) {
    bytes += end->bytes;
  }
  Message message(std::make_move_iterator(queued_.begin()), std::make_move_iterator(end));
  queued_.erase(queued_.begin(), end);
  return message;
}

void Dispatcher::SendNext(Lock lock) {
  RetireStreamIfDue();
  if (queued_.empty() || stream_state_ != StreamState::kOpen) return;
  if (stream_ == nullptr) {
    stream_txn_epoch_ = transport_.txn_epoch();
    stream_ = transport_.OpenPipeline(*this);
  }
  if (!writable_ || in_flight_.size() >= kMaxMessagesInFlight) return;
  if (fails_over_ && !stream_->Takes(NextEffect())) return;
  writable_ = false;
  stream_used_ = true;
  google::protobuf::Arena arena;
  auto& request = *google::protobuf::Arena::CreateMessage<v1::PipelineRequest>(&arena);
  for (Call& call : in_flight_.emplace_back(TakeMessage())) {
    if (fails_over_ && !IsGet(call.operation)) {
      Operation copy = call.operation;
      Encode(copy, *request.add_operations());
    } else {
      Encode(call.operation, *request.add_operations());
    }
  }
  // The message belongs to this stream even if another has taken its place by the time it is sent.
  const std::shared_ptr<Stream> stream = stream_;
  lock.unlock();
  stream->Write(request);
}

// The next message goes first, so that the server works while the callbacks run.
void Dispatcher::Proceed(Lock lock) {
  SendNext(std::move(lock));
  room_.notify_all();
  for (Answer& answer : answers_) answer.done(std::move(answer.result));
  answers_.clear();
}

}  // namespace pangolin::client
