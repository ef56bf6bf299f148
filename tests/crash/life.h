// One process's use of a simulated pool, from opening it to the crash, and where it could crash.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <random>
#include <set>
#include <stdexcept>
#include <string>
#include <vector>

#include <pangolin/store.h>

#include "engine/media/simulated/simulated_media.h"
#include "engine/pool/superblock.h"
#include "tests/crash/model.h"
#include "tests/support/watched_copy.h"

namespace pangolin::test {

enum class Layer { kObjects, kStore };

// How often each thing was seen to happen.
using Tally = std::map<std::string, uint64_t>;

// What all the lives of one pool share.
struct World {
  bool OneIn(uint64_t odds) { return random() % odds == 0; }
  uint64_t Between(uint64_t least, uint64_t most) { return least + random() % (most - least + 1); }
  template <typename List>
  const auto& AnyOf(const List& list) {
    return *std::next(list.begin(), random() % list.size());
  }
  std::string Noise(uint64_t length);
  [[nodiscard]] bool Has(Protection level) const { return layout.protection >= level; }

  // The size of the pool once so many of the later zones have been added.
  [[nodiscard]] uint64_t PoolBytes(size_t added_zones) const;
  // What another pool holds there.
  std::string ForeignBytes(Range range);

  Layer layer;
  PoolLayout layout;  // as created
  std::vector<uint32_t> later_zone_chunks;
  Geometry geometry;  // with all the later zones
  std::mt19937_64 random;
  Tally& tally;
  uint64_t max_held_pages = 0;
  std::vector<uint64_t> history_sizes;               // each open takes any of them
  std::shared_ptr<const SimulatedMedia> other_pool;  // of the same shape; made on first use
};

// A lost page that has not been repaired yet. The promises cover one at a time.
struct Harm {
  bool any = false;
  bool silent = false;  // nothing faults, so only a scrub is sure to find it
  bool in_parity = false;
  bool forbids_crash = false;  // the pool's protection can repair it only if no crash comes first
};

enum class Loss {
  kZeroed,
  kRandom,
  kPoisoned,
  kOverwritten,  // with its neighbours, up to 90% of a row
  kUnreadable,   // a bad sector, which looks as if it might come back
  kRotten,       // on the device only
};

enum class Existence {
  kPool,
  kPoolOrBlank,    // a device is being formatted
  kPoolOrGarbage,  // a file is, and it has no name until that is done
};

// Counts of the later zones.
struct AddedZones {
  size_t sure = 0;
  size_t maybe = 0;   // more, while a growth is in flight
  size_t wanted = 0;  // more still, if a crash has undone it
};

// What the test knows of a pool at one moment.
struct Knowledge {
  Model model;
  Harm harm;
  bool outage = false;  // reads have failed, and no scrub has followed
  Existence existence = Existence::kPool;
  AddedZones added;
  // Versions that were replaced in an outage, perhaps without being read.
  std::set<uint64_t> dropped_unread;
  // What a watcher has been given, if the workload has one.
  std::optional<WatchedCopy> watched;
  // Set once a workload has made the index wrong. It runs after each open.
  void (*mend_index)(class Life&) = nullptr;
};

struct CrashPoint {
  std::unique_ptr<SimulatedMedia> media;  // with its volatile stores still undecided
  Knowledge known;
  std::vector<uint64_t> busy_pages;  // written just before or after
};

// An injected failure of a sync or of reads has been reported. The pool may be read-only.
struct DeviceFailure : std::runtime_error {
  using runtime_error::runtime_error;
};

// Methods throw if the engine breaks a promise.
class Life {
 public:
  Life(World& world, std::unique_ptr<SimulatedMedia> media, Knowledge knowledge);
  Life(const Life&) = delete;
  Life& operator=(const Life&) = delete;
  ~Life();

  void Format(bool media_is_zeroed);
  // Returns false if there is no pool and there need not be one.
  bool Open();
  void Close();
  void Checkpoint();
  // One step of a few pages. Now and then it begins a checkpoint for that.
  void AdvanceCheckpoint();
  // Has the log ask for loans, and often waits until it writes to one.
  void Borrow();
  // Until so many of the later zones are there. Returns false if the disk is full.
  bool Grow(size_t added_zones);

  [[nodiscard]] bool is_open() const { return pool_ != nullptr && !closed_; }
  [[nodiscard]] Pool& pool() const { return *pool_; }
  [[nodiscard]] Store& store() const { return *store_; }
  [[nodiscard]] SimulatedMedia& media() const { return *media_; }
  void Require(const absl::Status& status) const;
  template <typename T>
  T Require(absl::StatusOr<T> result) const {
    Require(result.status());
    return *std::move(result);
  }

  // While recording, the moment before each fence is a crash point, and so is each mark.
  void SetRecording(bool recording) { recording_ = recording; }
  void MarkCrashPoint();
  std::vector<CrashPoint> TakeCrashPoints();

  void FailSyncsAfter(uint64_t fences);
  [[nodiscard]] bool syncs_fail() const { return syncs_fail_; }
  // Returns false if that would change nothing, or is more than the pool's protection promises to
  // survive. `after_crash` if the pool has not finished its recovery.
  bool LosePage(uint64_t page, Loss loss, bool after_crash);
  // Reads of `range` fail until EndOutage, on a file. Nothing is lost.
  void BeginOutage(Range range);
  void EndOutage() { media_->HealReads(); }
  [[nodiscard]] bool on_a_file() const { return disk_ != nullptr; }
  // Has the kernel drop the clean pages of a file.
  void Reclaim();
  // Makes the pool one that an older release wrote.
  void Downgrade();
  // Changes one byte of data, which leaves the rest of its object looking sound.
  void FlipByte(uint64_t offset);
  // Runs `event` just before a later fence; 0 is the next. Null cancels it.
  void AtFence(uint64_t fences, std::function<void()> event);
  // Has the engine finish its repairs, with a scrub only if nothing else could find the harm.
  void Heal();

  // Compare the pool with the model: through the engine, and with the independent checker.
  void ReadBack();
  // For a pool whose device is failing: a read may fail while reads do, and what is in flight stays
  // so.
  void ReadWhatCanBe();
  void Inspect();
  void WriteAgain();

  Knowledge known;

 private:
  [[nodiscard]] Media& front() const { return disk_ != nullptr ? *disk_ : *media_; }
  Contents ReadContents();
  void BeforeFence();
  void CompareSize();
  void CompareHistory(const RawStore& found);
  void OnFault(const FaultEvent& event);
  void Compare(Contents found);

  World& world_;
  std::unique_ptr<SimulatedMedia> media_;
  std::unique_ptr<Media> disk_;  // what the process holds in front of a file
  std::unique_ptr<Pool> bare_pool_;
  std::unique_ptr<Store> store_;
  Pool* pool_ = nullptr;
  bool closed_ = false;
  bool recording_ = false;
  bool syncs_fail_ = false;
  std::vector<CrashPoint> points_;
  uint64_t fences_to_event_ = 0;
  std::function<void()> event_;
  std::string wrong_fault_;  // kept, since an exception must not pass through the engine
};

}  // namespace pangolin::test
