// Workloads of a store that keeps history. After each crash a watcher resumes, and must end up with
// what the store holds.
#include <array>
#include <memory>
#include <string>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/kv/schema.h"
#include "tests/crash/requests.h"
#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;

constexpr uint64_t kBandBytes = kv::kBandBlocks * kv::kBlockBytes;

void CatchUp(Trial& trial) {
  Life& life = trial.life();
  if (!life.known.watched) life.known.watched.emplace();
  const absl::Status status = life.known.watched->CatchUp(life.store());
  if (absl::IsOutOfRange(status) && trial.world.history_sizes[0] == 0) {
    life.Require(life.known.watched.emplace().CatchUp(life.store()));
  } else {
    life.Require(status);
  }
}

// So that the steps overwrite older entries, and some of them pass the ring's end.
void GoRound(Trial& trial) {
  const uint64_t end = trial.world.Between(2 * kv::kBandBlocks - 60, 2 * kv::kBandBlocks);
  for (int puts = 0; puts < 200 && trial.life().pool().anchor(kv::kHistoryEndAnchor) < end;
       ++puts) {
    SubmitOne(trial, Kind::kPut, "filler", 4000);
  }
  trial.life().Checkpoint();
}

void AddWrites(World& world, OwnedBatch& work, const std::string& suffix) {
  for (uint64_t left = world.Between(1, 3); left > 0; --left) {
    const std::string key = absl::StrCat("key", world.Between(0, 7), suffix);
    if (world.OneIn(3)) {
      work.Add(Kind::kDelete, key);
    } else {
      work.Add(Kind::kPut, key, world.Noise(world.AnyOf(std::array{0, 100, 600}))).ttl_millis =
          world.OneIn(4) ? world.Between(1, 30) : 0;
    }
  }
}

// The watcher runs among the writers, so it has been given whatever it could be at each crash.
void WatchedWriters(Trial& trial) {
  constexpr size_t kWriters = 3;
  World& world = trial.world;
  OpenAccounts(trial);
  // Far apart, so that their commits seldom meet in a column.
  for (size_t thread = 0; thread < kWriters; ++thread) {
    SubmitOne(trial, Kind::kPut, absl::StrCat("own", thread), 300 * thread);
  }
  GoRound(trial);
  for (int step = 0; step < 6; ++step) {
    CatchUp(trial);
    trial.Step([&] {
      Life& life = trial.life();
      WatchedCopy& copy = *life.known.watched;
      const std::unique_ptr<Watcher> watcher = life.Require(copy.Watch(life.store()));
      const auto watch = [&] {
        WatchPage page = life.Require(watcher->Next());
        const size_t changes = page.changes.size();
        life.Require(copy.Take(std::move(page)));
        RequireSameTotal(copy.contents());
        world.tally["changes watched among writers"] += changes;
        if (changes > 0) life.MarkCrashPoint();
      };
      // Each writer looks at once, when those that drew their numbers before it may still be
      // running.
      bool is_watching = false;
      RunInterleaved(kWriters, world.random(), [&](size_t thread) {
        for (int round = 0; round < 2; ++round) {
          if (world.OneIn(3)) {
            Transfer(trial, true);
          } else if (!world.OneIn(3)) {
            SubmitOne(trial, Kind::kPut, absl::StrCat("own", thread), 300 * thread);
          } else {
            OwnedBatch work;
            AddWrites(world, work, absl::StrCat(thread));
            Submit(trial, work);
          }
          life.MarkCrashPoint();
          if (std::exchange(is_watching, true)) continue;
          watch();
          is_watching = false;
        }
      });
    });
  }
}

void EntriesOfAllKinds(Trial& trial) {
  World& world = trial.world;
  GoRound(trial);
  for (int step = 0; step < 10; ++step) {
    CatchUp(trial);
    trial.Step([&] {
      trial.model().now_millis += world.Between(0, 15);
      if (step % 5 == 3) {
        world.tally["expiries recorded"] +=
            trial.life().Require(trial.life().store().ReapExpired());
      } else if (step == 4) {
        world.tally["long entries"] += SubmitOne(trial, Kind::kPut, "long", 20'000);
      } else if (step == 9) {
        world.tally["values ahead"] += SubmitOne(trial, Kind::kPut, "large", 66'000);
      } else {
        OwnedBatch work;
        work.batch.atomic = world.OneIn(2);
        AddWrites(world, work, "");
        Submit(trial, work);
      }
    });
  }
}

// Each recovery may change the size, and some of those are crashed at every point.
void Resizes(Trial& trial) {
  GoRound(trial);
  for (int step = 0; step < 6; ++step) {
    CatchUp(trial);
    trial.Step([&] {
      OwnedBatch work;
      AddWrites(trial.world, work, "");
      Submit(trial, work);
    });
  }
}

}  // namespace

std::vector<Workload> HistoryWorkloads() {
  constexpr Layer kLayer = Layer::kStore;
  return {{.name = "WatchedWriters",
           .run = WatchedWriters,
           .layer = kLayer,
           .weight = 4,
           .data_chunks = 36,
           .row_chunks = 9,
           .must_cover = {"changes watched among writers", "watches resumed",
                          "some commits whole, others absent"},
           .history_sizes = {kBandBytes},
           .invariant = RequireSameTotal},
          {.name = "History",
           .run = EntriesOfAllKinds,
           .layer = kLayer,
           .weight = 2,
           .data_chunks = 28,
           .row_chunks = 2,
           .must_cover = {"long entries", "values ahead", "watches resumed"},
           .history_sizes = {kBandBytes}},
          {.name = "HistoryResized",
           .run = Resizes,
           .layer = kLayer,
           .weight = 1,
           .data_chunks = 32,
           .row_chunks = 2,
           .must_cover = {"watches resumed", "crashes in recovery"},
           .history_sizes = {2 * kBandBytes, 3 * kBandBytes}},
          {.name = "HistoryOnAndOff",
           .run = Resizes,
           .layer = kLayer,
           .weight = 1,
           .data_chunks = 24,
           .row_chunks = 2,
           .must_cover = {"histories begun anew", "crashes in recovery"},
           .history_sizes = {0, kBandBytes}}};
}

}  // namespace pangolin::test
