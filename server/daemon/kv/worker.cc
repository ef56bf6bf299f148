#include "server/daemon/kv/worker.h"

#include <pthread.h>

#include <algorithm>
#include <array>
#include <iterator>
#include <limits>
#include <string>
#include <utility>

#include <absl/strings/str_cat.h>
#include <grpc/support/time.h>

#include "server/daemon/kv/kv_threads.h"

namespace pangolin::server {
namespace {

// A round stops gathering at any of these bounds, so that its first request is not kept waiting.
// A unary call has three completions.
constexpr int kMaxCompletionsPerRound = 384;
constexpr size_t kMaxRoundBytes = size_t{4} << 20;
// On a disk every write that can should share the sync. On persistent memory a commit is cheap, and
// it is better that answers leave while the next message runs.
constexpr size_t kMaxRoundOperationsOnPmem = 64;
// For each worker, as many as one connection may have. A get waits there with no memory to its
// name, so the limits on bytes do not bound them.
constexpr size_t kMaxWaitingForSideTurn = 1024;
constexpr size_t kMaxSpareTasks = 128;
// One look at the sockets may leave some unread, and the round under way may be past its look.
constexpr int kRoundsToCatchUp = 3;

size_t MaxRoundOperations(const Pool& pool) {
  return pool.GetStatus().durability == Durability::kMsync ? std::numeric_limits<size_t>::max()
                                                           : kMaxRoundOperationsOnPmem;
}

}  // namespace

Call::Call(Worker& worker) : worker_(worker) { worker_.calls_.insert(this); }

Call::~Call() { worker_.calls_.erase(this); }

Worker::Worker(ServerState& state, KvThreads& threads, RequestStats& stats,
               std::unique_ptr<grpc::ServerCompletionQueue> queue)
    : state_(state),
      threads_(threads),
      stats_(stats),
      queue_(std::move(queue)),
      budget_(state.unsent_bytes, state.options.limits.max_bytes_in_flight),
      max_round_operations_(MaxRoundOperations(state.store.pool())) {}

Worker::~Worker() {
  // gRPC aborts if an operation starts on a queue that is shut down, so this follows the last call.
  queue_->Shutdown();
  void* tag = nullptr;
  bool ok = false;
  while (queue_->Next(&tag, &ok)) {
  }
}

void Worker::Start() {
  thread_ = std::thread([this] { Run(); });
}

void Worker::Drain() {
  drain_alarm_.Set(queue_.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &drain_alarm_);
}

void Worker::ReportShortage() {
  if (shortage_alarm_set_.exchange(true)) return;
  shortage_alarm_.Set(queue_.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &shortage_alarm_);
}

void Worker::Ring(std::unique_lock<std::mutex> lock) {
  if (std::exchange(return_alarm_set_, true)) return;
  lock.unlock();
  return_alarm_.Set(queue_.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &return_alarm_);
}

void Worker::TakeBack(std::span<std::unique_ptr<Task>> tasks) {
  std::unique_lock lock(returned_mutex_);
  std::ranges::move(tasks, std::back_inserter(returned_));
  Ring(std::move(lock));
}

void Worker::Wake(Call& call) {
  std::unique_lock lock(returned_mutex_);
  woken_.push_back(&call);
  Ring(std::move(lock));
}

void Worker::ForgetWakes(Call& call) {
  const std::scoped_lock lock(returned_mutex_);
  std::erase(woken_, &call);
}

void Worker::Tick() {
  std::unique_lock lock(returned_mutex_);
  tick_due_ = true;
  Ring(std::move(lock));
}

void Worker::NoteClusterChange(bool is_turn) {
  ++cluster_changes_;
  if (!is_turn && !has_waiters_) return;
  std::unique_lock lock(returned_mutex_);
  turn_due_ |= is_turn;
  Ring(std::move(lock));
}

// A change that came since the waiters last ran may have found none to wake, and this one may have
// looked just before it.
void Worker::Stir(Waiter& waiter) {
  waiters_.insert(&waiter);
  if (!has_waiters_.exchange(true) && cluster_changes_ != stirred_changes_) TakeBack({});
}

void Worker::StopStirring(Waiter& waiter) { waiters_.erase(&waiter); }

void Worker::StirWaiters() {
  const uint64_t changes = cluster_changes_;
  if (std::exchange(stirred_changes_, changes) == changes) return;
  stirring_.assign(waiters_.begin(), waiters_.end());
  for (Waiter* waiter : stirring_) {
    if (waiters_.erase(waiter) == 0) continue;
    const Waiter copy = *waiter;  // since it may destroy itself
    copy();
  }
  if (waiters_.empty()) has_waiters_ = false;
}

void Worker::CatchUp() {
  rounds_owed_ = kRoundsToCatchUp;
  TakeBack({});  // which wakes it
}

void Worker::Run() {
  (void)pthread_setname_np(pthread_self(), "pangolin-worker");
  while (!calls_.empty()) {
    GatherCompletions();
    if (rounds_owed_.load(std::memory_order_relaxed) > 0) --rounds_owed_;
    TryRound();
    GiveOneTurn();
    PassOn();
  }
  stopped_ = true;
}

void Worker::GatherCompletions() {
  for (int i = 0; i < kMaxCompletionsPerRound; ++i) {
    if (round_bytes_ >= kMaxRoundBytes || round_operations_ >= max_round_operations_) return;
    // With a deadline in the past, gRPC still looks at the sockets once.
    gpr_timespec deadline = gpr_inf_past(GPR_CLOCK_MONOTONIC);
    if (round_.empty() && turns_.empty() && for_large_writes_.empty() && for_slow_reads_.empty() &&
        !calls_.empty()) {
      budget_.ShareAnyChange();
      deadline = rounds_owed_.load(std::memory_order_relaxed) > 0
                     ? gpr_time_from_millis(1, GPR_TIMESPAN)
                     : gpr_inf_future(GPR_CLOCK_MONOTONIC);
    }
    void* tag = nullptr;
    bool ok = false;
    if (queue_->AsyncNext(&tag, &ok, deadline) != grpc::CompletionQueue::GOT_EVENT) return;
    Dispatch(tag, ok);
  }
}

void Worker::Dispatch(void* tag, bool ok) {
  if (tag == &return_alarm_) {
    RouteReturned();
  } else if (tag == &drain_alarm_) {
    for (Call* call : calls_) call->OnDrain();
    // Those that wait for a primary must see that it is over, and no more ticks will come.
    ++cluster_changes_;
    StirWaiters();
  } else if (tag == &shortage_alarm_) {
    const auto patience = absl::ToChronoMilliseconds(state_.options.limits.stall_timeout);
    const RequestClock::time_point too_old = RequestClock::now() - patience;
    for (Call* call : calls_) call->OnShortage(too_old);
    shortage_alarm_set_ = false;
  } else {
    static_cast<Tag*>(tag)->OnCompletion(ok);
  }
}

absl::Status Worker::Execute(Call& call, size_t request_bytes,
                             absl::FunctionRef<absl::Status(Task&)> fill) {
  std::unique_ptr<Task> task = TaskFor(call);
  absl::Status status = fill(*task);
  if (!status.ok()) {
    Recycle(std::move(task));
    return status;
  }
  round_bytes_ += request_bytes;
  round_operations_ += task->batch().operations.size();
  round_batches_.push_back(&task->batch());
  round_.push_back(std::move(task));
  return status;
}

void Worker::TryRound() {
  if (round_.empty()) return;
  state_.store.TryExecute(round_batches_);
  // The sync can begin while the others are answered.
  for (std::unique_ptr<Task>& task : round_) {
    if (task->is_pending()) Route(std::move(task));
  }
  PassOn();
  for (std::unique_ptr<Task>& task : round_) {
    if (task != nullptr) Route(std::move(task));
  }
  round_.clear();
  round_batches_.clear();
  round_bytes_ = 0;
  round_operations_ = 0;
}

void Worker::RouteReturned() {
  Tasks tasks;
  std::vector<Call*> woken;
  bool ticks = false;
  bool turns = false;
  {
    const std::scoped_lock lock(returned_mutex_);
    tasks.swap(returned_);
    woken.swap(woken_);
    ticks = std::exchange(tick_due_, false);
    turns = std::exchange(turn_due_, false);
    return_alarm_set_ = false;
  }
  for (Call* call : woken) call->OnWake();
  if (ticks) std::ranges::for_each(calls_, &Call::OnTick);
  if (turns) std::ranges::for_each(calls_, &Call::OnClusterTurn);
  StirWaiters();
  for (std::unique_ptr<Task>& task : tasks) {
    task->UseBudget(budget_);
    task->EndWaiting();
    Route(std::move(task));
  }
}

void Worker::Route(std::unique_ptr<Task> task) {
  // More reads want the disk than may wait for it. While it works, slowing all clients down is
  // better than refusing some.
  if (task->WaitsToRead() && IsFull(Side::kRead) &&
      threads_.slow_reads().HasMovedWithin(KvThreads::kLongWait)) {
    state_.store.Resume(std::array{&task->batch()});
  }
  if (task->IsPutOff()) {
    const Side side = task->Writes() ? Side::kWrite : Side::kRead;
    task->Begin(task->call());
    PutAside(std::move(task), side);
  } else if (task->is_pending()) {
    task->BeginWaiting(RoughlyNow());
    Tasks& leaving = !task->HasPendingWrites()                     ? for_slow_reads_
                     : task->PendingJobBytes() > kMaxShortJobBytes ? for_large_writes_
                                                                   : for_committer_;
    leaving.push_back(std::move(task));
  } else {
    Answer(std::move(task));
  }
}

bool Worker::IsFull(Side side) const {
  const size_t waiting = side == Side::kWrite
                             ? threads_.large_writes().size() + for_large_writes_.size()
                             : threads_.slow_reads().size() + for_slow_reads_.size();
  return waiting >= kMaxWaitingForSideTurn * state_.options.workers;
}

void Worker::PutAside(std::unique_ptr<Task> task, Side side) {
  const bool writes = side == Side::kWrite;
  constexpr const char* kWhat = "a large request";
  if (writes && task->IsCrowded()) {
    task->Refuse(task->RefuseToWait(kWhat));
  } else if (IsFull(side)) {
    const std::string cause = absl::StrCat(kMaxWaitingForSideTurn * state_.options.workers,
                                           " large requests are waiting already");
    state_.telemetry.Refuse(Refusal::kStreams, kWhat, cause,
                            [&] { return task->call().ClientName(); });
    task->Refuse(absl::ResourceExhaustedError(cause));
  } else {
    if (writes) task->BeginWaiting(RoughlyNow());
    (writes ? for_large_writes_ : for_slow_reads_).push_back(std::move(task));
    return;
  }
  Answer(std::move(task));
}

void Worker::Answer(std::unique_ptr<Task> task) {
  task->call().Deliver(task->Conclude());
  Recycle(std::move(task));
}

void Worker::PassOn() {
  threads_.committer().Add(for_committer_);
  threads_.large_writes().Add(for_large_writes_);
  threads_.slow_reads().Add(for_slow_reads_);
}

void Worker::GiveOneTurn() {
  if (turns_.empty()) return;
  Call* call = turns_.front();
  turns_.pop_front();
  call->OnTurn();
}

std::unique_ptr<Task> Worker::TaskFor(Call& call) {
  if (spare_.empty()) spare_.push_back(std::make_unique<Task>(*this));
  std::unique_ptr<Task> task = std::move(spare_.back());
  spare_.pop_back();
  task->Begin(call);
  return task;
}

void Worker::Recycle(std::unique_ptr<Task> task) {
  if (spare_.size() < kMaxSpareTasks) spare_.push_back(std::move(task));
}

}  // namespace pangolin::server
