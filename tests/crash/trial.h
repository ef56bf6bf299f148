// Runs a workload on one pool, and crashes copies of that pool at every persistence point.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include <absl/container/flat_hash_set.h>
#include <absl/functional/function_ref.h>

#include "tests/crash/life.h"

namespace pangolin::test {

class Trial;

struct Workload {
  const char* name;
  void (*run)(Trial&);
  Layer layer;
  uint64_t weight;  // its share of the crash states; lower where a state is slow to check
  uint32_t data_chunks = 14;
  uint32_t row_chunks = 1;
  // One step in so many ends with a checkpoint, which keeps replay short. Zero for none.
  uint64_t checkpoint_odds = 8;
  uint64_t kill_odds = 16;  // one crash in so many is a SIGKILL
  bool creates_pool = false;
  std::vector<uint32_t> later_zone_chunks;  // the zones that it may add
  // Names in the tally. The test fails unless each was seen.
  std::vector<std::string> must_cover;
  std::vector<std::string> must_cover_on_a_file;
  bool needs_a_file = false;
  uint64_t max_held_pages = 0;  // on a file; zero leaves it to chance
  bool borrows = false;         // the log is mostly on loan, and checkpoints go a few pages a step
  std::vector<uint64_t> history_sizes;  // rising; each open takes any of them
  // Throws if a recovered pool breaks a rule of the workload's own.
  void (*invariant)(const Contents&) = nullptr;
};

std::vector<Workload> ObjectWorkloads();
std::vector<Workload> StoreWorkloads();
std::vector<Workload> HistoryWorkloads();
Workload GrowthWorkload();
std::vector<Workload> DiskWorkloads();
// Its own, and some of `others` again with the log on loan.
std::vector<Workload> CheckpointWorkloads(std::span<const Workload> others);

// Hashes of what was on the medium after a power cut. Damage counts by page and kind of loss, so
// other random bytes in the same page make no new state.
struct CrashStates {
  [[nodiscard]] uint64_t size() const { return intact.size() + damaged.size(); }

  absl::flat_hash_set<uint64_t> intact;
  absl::flat_hash_set<uint64_t> damaged;
};

// The seed decides all that happens. Methods throw if the engine breaks a promise.
class Trial {
 public:
  struct Setup {
    SimulatedMedia::Model model = SimulatedMedia::Model::kPmem;
    Protection protection = Protection::kFull;
    uint64_t seed = 0;
    uint64_t crashes_per_point = 1;
  };

  Trial(const Workload& workload, const Setup& setup, CrashStates& states, Tally& tally);

  void Run();
  // The crashes that led to the state being checked.
  [[nodiscard]] std::string Story() const;

  // Does `work`, and then checks crashes before each of its fences and after its end. Now and then
  // the trial goes on from one of those, so a workload must take its state from the model.
  void Step(absl::FunctionRef<void()> work);
  // Loses a page, most often one that matters to a write of `busy_pages`. Returns a hash of what
  // was done, or zero if nothing was.
  uint64_t Damage(Life& life, std::span<const uint64_t> busy_pages, bool after_crash = false);

  // Another one after each step, maybe.
  [[nodiscard]] Life& life() const { return *life_; }
  [[nodiscard]] Model& model() const { return life_->known.model; }

  World world;

 private:
  [[nodiscard]] std::vector<uint64_t> PagesInUse() const;
  [[nodiscard]] bool MayHaveOutage(const Life& life) const;
  void BeginOutage(Life& life, std::span<const uint64_t> busy_pages);
  void OpenInOutage(Life& life);
  uint64_t PickPage(std::span<const uint64_t> busy_pages);
  std::unique_ptr<Life> Crash(const CrashPoint& point, bool killed);
  void Recover(Life& life, std::span<const uint64_t> busy_pages);
  void Examine(const CrashPoint& point, int depth);
  void GoOnFrom(const CrashPoint& point);

  const Workload& workload_;
  const uint64_t crashes_per_point_;
  CrashStates& states_;
  std::unique_ptr<Life> life_;
  uint64_t steps_ = 0;
  std::vector<std::string> story_;
};

}  // namespace pangolin::test
