// The transaction of whoever has the store to itself.
#pragma once

#include <chrono>
#include <mutex>
#include <thread>

#include <absl/functional/function_ref.h>

#include "engine/kv/write/workspace.h"

namespace pangolin::kv {

// It makes every write on a disk. On persistent memory it is for what may touch any part of the
// store: making room, expiry, audits, and requests that are large or meet damage.
//
// It is its own lock, which also keeps the parallel writers out. Readers go on. Apart from store(),
// pool() and Now(), everything needs that lock.
class SerialWorkspace : public Workspace {
 public:
  SerialWorkspace(Committed& store, Coordinator& coordinator)
      : Workspace(store, coordinator, kSerialSeat) {}

  // NOLINTBEGIN(readability-identifier-naming): the standard's names for a lock.
  void lock() {
    mutex_.lock();
    coordinator().gate().Close();
  }
  void unlock() {
    coordinator().gate().Open();
    mutex_.unlock();
  }
  // NOLINTEND(readability-identifier-naming)

  // For a long job that has just let go of the lock. Without a pause it would have it again before
  // a waiting writer has woken.
  static void LetOthersWrite() { std::this_thread::sleep_for(std::chrono::microseconds(50)); }

  // Lets the parallel writers in while `work` runs. It may touch only drafts, which none of them
  // does, and must end its transactions. Even so a claim may fail.
  void BesideOthers(absl::FunctionRef<void()> work) {
    coordinator().gate().Open();
    work();
    coordinator().gate().Close();
  }

  void AddObserver(Observer& observer) { coordinator().Add(observer); }
  void RemoveObserver(Observer& observer) { coordinator().Remove(observer); }

  void SetDoubts(Doubts doubts) {
    store().HoldStill([&] {
      for (Observer* observer : coordinator().observers()) observer->OnDoubts(doubts);
      store().SetDoubts(std::move(doubts));
    });
  }

  // While one lives, the drafts that there were belong to a put that is still running.
  class KeptDrafts {
   public:
    explicit KeptDrafts(SerialWorkspace& space)
        : space_(space),
          outer_(std::exchange(space.first_kept_draft_, space.anchor(kDraftsAnchor))) {}
    KeptDrafts(const KeptDrafts&) = delete;
    KeptDrafts& operator=(const KeptDrafts&) = delete;
    ~KeptDrafts() { space_.first_kept_draft_ = outer_; }

   private:
    SerialWorkspace& space_;
    const uint64_t outer_;
  };
  [[nodiscard]] uint64_t first_kept_draft() const { return first_kept_draft_; }
  [[nodiscard]] bool HasDraftToFree() const {
    return anchor(kDraftsAnchor) != 0 && anchor(kDraftsAnchor) != first_kept_draft_;
  }

 private:
  std::mutex mutex_;
  uint64_t first_kept_draft_ = 0;
};

}  // namespace pangolin::kv
