#include "server/daemon/kv/task.h"

#include <algorithm>
#include <array>
#include <span>
#include <string>
#include <utility>

#include "server/daemon/calls/errors.h"
#include "server/daemon/kv/kv_threads.h"
#include "server/daemon/kv/wire.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {
namespace {

// What a batch may keep for its next use.
constexpr size_t kMaxKeptBytes = size_t{512} << 10;
// About what gRPC and the daemon hold for a call.
constexpr size_t kCallBytes = size_t{8} << 10;

}  // namespace

Task::Task(Worker& worker) : worker_(worker), state_(worker.state()), budget_(&worker.budget()) {}

void Task::Begin(Call& call) {
  if (progress_.accepted) ReleaseBatch();
  progress_ = {.call = &call};
  refusal_ = absl::OkStatus();
}

absl::Status Task::Accept(Rpc rpc, size_t request_bytes) {
  progress_.rpc = rpc;
  progress_.request_bytes = request_bytes;
  // Only here is it certain that nothing has been written.
  if (!progress_.aside && IsCrowded() && Writes()) return RefuseToWait(RuleOf(rpc).name());
  const auto overhead = static_cast<int64_t>(batch_.operations.size() * kResultOverheadBytes);
  if (!budget_->TryTake(overhead, 0)) return RefuseResponse();
  progress_.taken_bytes = overhead;
  progress_.accepted = true;
  // Only the store knows how large a value is, and a round may ask for thousands.
  if (!batch_.may_read) {
    batch_.may_read = [this](uint64_t bytes) { return MayRead(bytes); };
    batch_.abandoned = [this] { return IsAbandoned(); };
  }
  return absl::OkStatus();
}

// Half of the limit is left to reads, since what waits also counts against gRPC's quota and the
// budget.
bool Task::IsCrowded() const {
  return state_.waiting_write_bytes.load(std::memory_order_relaxed) >
         static_cast<int64_t>(state_.options.limits.max_bytes_in_flight / 2);
}

absl::Status Task::RefuseToWait(std::string_view what) {
  constexpr const char* kCause = "too many writes are waiting for the pool already";
  state_.telemetry.Refuse(Refusal::kWaitingWrites, std::string(what), kCause,
                          [this] { return call().ClientName(); });
  return absl::ResourceExhaustedError(kCause);
}

bool Task::Writes() const { return std::ranges::any_of(batch_.operations, IsWrite); }

bool Task::HasPendingWrites() const {
  return std::ranges::any_of(std::span(batch_.operations).last(batch_.pending), IsWrite);
}

bool Task::IsPutOff() const {
  if (!progress_.accepted) return false;
  if (batch_.pending > 0) return progress_.put_off || !Writes();
  // If the store repeated a Txn and no longer found the large value, that Txn has committed.
  return progress_.put_off && (!batch_.atomic || absl::IsResourceExhausted(batch_.status));
}

size_t Task::PendingJobBytes() const {
  size_t bytes = 0;
  for (const Operation& operation : std::span(batch_.operations).last(batch_.pending)) {
    if (operation.value.size() > kMaxShortValueBytes) return kMaxShortJobBytes + 1;
    bytes += operation.value.size();
  }
  return bytes;
}

void Task::BeginWaiting(RequestClock::time_point now) {
  progress_.waiting_since = progress_.last_asked = now;
  if (progress_.accepted) {
    progress_.waiting_bytes =
        progress_.taken_bytes +
        static_cast<int64_t>(kCallBytes + progress_.request_bytes +
                             batch_.operations.size() * (sizeof(Operation) + sizeof(Result)));
  } else {
    // These hold nothing but gRPC's quota, so they may fill three quarters of it. One alone, of any
    // size, leaves room for others.
    progress_.waiting_bytes = static_cast<int64_t>(std::min<uint64_t>(
        call().RequestBytes() / 3 * 2, state_.options.limits.max_bytes_in_flight / 3));
  }
  state_.waiting_write_bytes.fetch_add(progress_.waiting_bytes, std::memory_order_relaxed);
}

void Task::EndWaiting() {
  state_.waiting_write_bytes.fetch_sub(std::exchange(progress_.waiting_bytes, 0),
                                       std::memory_order_relaxed);
}

void Task::ConcludeIfLarge() {
  constexpr int64_t kLargeBytes = int64_t{64} << 10;
  if (progress_.taken_bytes > kLargeBytes && !IsPutOff()) Conclude().IgnoreError();
}

void Task::RunAside() {
  progress_.aside = true;
  if (is_pending()) {
    state_.store.Resume(std::array{&batch_});
  } else {
    refusal_ = state_.drain_expired ? StoppingError() : call().OnSideTurn(*this);
    if (progress_.accepted) state_.store.Execute(std::array{&batch_});
  }
  Conclude().IgnoreError();
}

bool Task::DropIfAbandoned() {
  refusal_ = call().CheckAwaited();
  if (refusal_.ok()) return false;
  batch_.pending = 0;
  return true;
}

void Task::Refuse(absl::Status status) { refusal_ = std::move(status); }

const absl::Status& Task::Conclude() {
  if (!progress_.accepted) return refusal_;
  if (refusal_.ok()) {
    if (progress_.denied_bytes) RefuseResponse().IgnoreError();
    progress_.taken_bytes -= call().OnExecuted(batch_);  // the response itself stays in the budget
  }
  ReleaseBatch();
  return refusal_;
}

void Task::ReleaseBatch() {
  budget_->Add(-std::exchange(progress_.taken_bytes, 0));
  progress_.accepted = false;
  size_t kept_bytes =
      batch_.operations.capacity() * sizeof(Operation) + batch_.results.capacity() * sizeof(Result);
  for (const Result& result : batch_.results) kept_bytes += result.value.capacity();
  if (kept_bytes > kMaxKeptBytes) batch_ = Batch();
}

bool Task::MayRead(uint64_t value_bytes) {
  const bool large =
      value_bytes > kLargeValueBytes || progress_.taken_bytes + value_bytes > kLargeResponseBytes;
  if (large && !progress_.aside && !std::exchange(progress_.found_large, true)) {
    // The writes of a Pipeline message cannot be taken back, so it has to go on here.
    progress_.put_off = batch_.atomic || !Writes();
  }
  if (progress_.put_off) return false;

  // The store asks again when it has to repeat a get, but no response outgrows the limit.
  const auto bytes =
      static_cast<int64_t>(std::min(value_bytes, kMaxMessageBytes - progress_.taken_bytes));
  if (!budget_->TryTake(bytes, progress_.taken_bytes)) {
    progress_.denied_bytes = true;
    return false;
  }
  progress_.taken_bytes += bytes;
  return true;
}

bool Task::IsAbandoned() {
  if (progress_.last_asked != RequestClock::time_point::max()) {
    if (RoughlyNow() - progress_.last_asked > KvThreads::kLongWait) {
      worker_.threads().HearOfCancellations();
    }
    progress_.last_asked = RoughlyNow();
  }
  return call().IsAbandoned();
}

absl::Status Task::RefuseResponse() {
  return RefuseBytes(
      progress_.rpc, [this] { return call().ClientName(); }, state_.telemetry);
}

}  // namespace pangolin::server
