#include "server/daemon/kv/kv_threads.h"

#include <algorithm>
#include <thread>
#include <utility>

#include "server/daemon/config/threads.h"

namespace pangolin::server {

KvThreads::KvThreads(ServerState& state)
    : state_(state),
      committer_(state, "pangolin-commit", 1, TaskQueue::Mode::kTogether),
      large_writes_(state, "pangolin-writes", LargeWriteThreads(state.options),
                    TaskQueue::Mode::kOneByOne),
      slow_reads_(state, "pangolin-reads", SlowReadThreads(state.options),
                  TaskQueue::Mode::kOneByOne) {}

void KvThreads::AddWorker(std::unique_ptr<grpc::ServerCompletionQueue> queue) {
  RequestStats& stats = state_.telemetry.requests.at(workers_.size());
  workers_.push_back(std::make_unique<Worker>(state_, *this, stats, std::move(queue)));
}

void KvThreads::NoteClusterChange(bool is_turn) {
  for (const auto& worker : workers_) worker->NoteClusterChange(is_turn);
}

void KvThreads::Tick() {
  const RequestClock::time_point now = RoughlyNow();
  if (state_.cluster != nullptr) NoteClusterChange(false);
  if (state_.store.watch_status().watchers > 0) {
    for (const auto& worker : workers_) worker->Tick();
  }
  const auto waited = now - std::min({now, committer_.OldestWait(), large_writes_.OldestWait()});
  state_.telemetry.RecordWriteWait(waited);
  if (waited <= kLongWait) return;
  for (TaskQueue* queue : {&committer_, &large_writes_, &slow_reads_}) queue->DropAbandoned();
}

void KvThreads::HearOfCancellations() {
  // A worker's scan may be waiting for a repair, and that for the caller.
  constexpr std::chrono::seconds kPatience{1};
  const std::scoped_lock lock(hearing_);
  const RequestClock::time_point began = RequestClock::now();
  if (began - heard_ <= kLongWait) return;
  // Any worker may read any socket. So first all read, and then each takes what was read for it.
  for (int pass = 0; pass < 2; ++pass) {
    for (const auto& worker : workers_) worker->CatchUp();
    while (!std::ranges::all_of(workers_, &Worker::HasCaughtUp) &&
           RequestClock::now() - began < kPatience) {
      std::this_thread::sleep_for(std::chrono::microseconds(500));
    }
  }
  heard_ = RequestClock::now();
}

}  // namespace pangolin::server
