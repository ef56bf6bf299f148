// Workloads for checkpoints that run beside commits, and for a log that is on loan.
#include <algorithm>
#include <string_view>

#include "tests/crash/edits.h"
#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"
#include "tests/support/small_pool.h"

namespace pangolin::test {
namespace {

// One thread takes the steps of checkpoints while two commit, and a page may be lost among them.
void Beside(Trial& trial) {
  constexpr uint32_t kLanes = 2;
  World& world = trial.world;
  for (int step = 0; step < 6; ++step) {
    trial.Step([&] {
      Life& life = trial.life();
      Journal& journal = EngineOf(life.pool()).journal;
      if (world.OneIn(4) && !life.known.harm.any && world.Has(Protection::kFull)) {
        life.AtFence(world.Between(0, 4), [&] {
          const std::array pages{world.geometry.zones()[0].data().offset, kLogOffset};
          world.tally["losses beside a checkpoint"] += trial.Damage(life, pages) != 0;
        });
      }
      RunInterleaved(kLanes + 1, world.random(), [&](size_t lane) {
        for (int round = 0; round < (lane == kLanes ? 4 : 2); ++round) {
          if (lane == kLanes) {
            life.AdvanceCheckpoint();
            continue;
          }
          Edits edits(trial, lane, kLanes);
          edits.Mix({48, 1500}, 5);
          edits.Commit();
          if (journal.race().under_way) ++world.tally["commits beside a checkpoint"];
          life.MarkCrashPoint();
        }
      });
      life.AtFence(0, nullptr);
      if (life.known.harm.any) life.Heal();
    });
  }
}

// Each size takes a chunk, so one transaction needs all that the log has borrowed. Its last objects
// skip the log, and land where that lay.
void Repayment(Trial& trial) {
  for (const bool fills : {false, true}) {
    trial.Step([&] {
      const Borrower& borrower = EngineOf(trial.life().pool()).journal.borrower();
      const uint64_t borrowed = borrower.chunks_held();
      Edits edits(trial);
      edits.Mix({48}, 4);
      for (size_t size_class = 4; fills && size_class < 20; ++size_class) {
        edits.Allocate(kSlotSizes[size_class] - sizeof(SlotHeader));
      }
      for (int left = fills ? 5 : 0; left > 0; --left) edits.Allocate(30'000);
      edits.Commit();
      if (borrowed > 0 && borrower.chunks_held() == 0) ++trial.world.tally["loans recalled"];
    });
  }
}

// A page that has been patched cannot be read when its turn comes, and nor can its parity.
void HeldUp(Trial& trial) {
  for (int step = 0; step < 4; ++step) {
    trial.Step([&] {
      Life& life = trial.life();
      Edits edits(trial);
      const bool patches = !edits.untouched.empty();
      patches ? edits.Patch(100) : void(edits.Allocate(1000));
      edits.Commit();
      if (!patches || !trial.world.Has(Protection::kFull) || !life.on_a_file()) return;
      const uint64_t page = RoundDown(OffsetIn(Edits(trial).untouched.back()), kPageBytes);
      life.BeginOutage({page, kPageBytes});
      life.BeginOutage({trial.world.geometry.ParityOf(page), kPageBytes});
      for (int left = 8; left > 0; --left) life.AdvanceCheckpoint();
    });
  }
}

// A sixth of the free space must be more than half of the pool's own log.
constexpr uint32_t kChunksToBorrow = 24;

Workload OnLoan(std::span<const Workload> others, std::string_view original, const char* name,
                uint64_t weight, std::vector<std::string> must_cover) {
  Workload workload = *std::ranges::find(others, original, &Workload::name);
  workload.name = name;
  workload.weight = weight;
  workload.data_chunks += kChunksToBorrow;
  workload.checkpoint_odds = 16;
  must_cover.insert(must_cover.end(), {"steps on a loan", "checkpoints put off"});
  workload.must_cover = std::move(must_cover);
  workload.must_cover_on_a_file.clear();
  workload.needs_a_file = workload.borrows = true;
  return workload;
}

}  // namespace

std::vector<Workload> CheckpointWorkloads(std::span<const Workload> others) {
  const std::array own{
      Workload{.name = "Beside",
               .run = Beside,
               .layer = Layer::kObjects,
               .weight = 8,
               .data_chunks = 7,
               .row_chunks = 2,
               .checkpoint_odds = 0,
               .must_cover = {"commits beside a checkpoint", "losses beside a checkpoint"}},
      Workload{.name = "Repayment", .run = Repayment, .layer = Layer::kObjects, .data_chunks = 0},
      Workload{.name = "HeldUp", .run = HeldUp, .layer = Layer::kObjects, .data_chunks = 0}};
  return {
      own[0],
      OnLoan(own, "Beside", "BesideOnLoan", 4, own[0].must_cover),
      OnLoan(own, "Repayment", "Repayment", 1, {"loans recalled"}),
      OnLoan(own, "HeldUp", "HeldUp", 1, {"checkpoints held up", "outages outlived"}),
      OnLoan(others, "Reuse", "ReuseOnLoan", 5, {"checkpoints left under way", "outages outlived"}),
      OnLoan(others, "Repair", "RepairOnLoan", 2, {"poisoned pages repaired"}),
      OnLoan(others, "Requests", "RequestsOnLoan", 3, {"checkpoints left under way"})};
}

}  // namespace pangolin::test
