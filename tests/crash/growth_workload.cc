// A full pool grows, by one zone and then by two, beside commits and lost pages.
#include <vector>

#include "tests/crash/edits.h"
#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"

namespace pangolin::test {
namespace {

// Of a size that the pool is unlikely to have, so it needs a free chunk. Returns false if none is.
bool TakeAChunk(Trial& trial) {
  World& world = trial.world;
  Edits edits(trial);
  const ObjectId id = edits.Allocate(world.Between(1, uint64_t{16} << world.Between(2, 9)));
  if (!edits.untouched.empty()) edits.Patch(world.Between(1, 100));
  if (!edits.Commit() || id == ObjectId::kNull) return false;
  if (static_cast<uint64_t>(id) >= world.layout.pool_bytes) ++world.tally["objects in added zones"];
  return true;
}

void LeaveADirtyTail(Trial& trial) {
  World& world = trial.world;
  SimulatedMedia& media = trial.life().media();
  const Range tail{media.size(), world.Between(kChunkBytes + 1, 10 * kChunkBytes)};
  trial.life().Require(media.Extend(tail));
  trial.life().Require(media.SyncSize());
  media.Scribble(tail.offset, AsBytes(world.Noise(tail.length)));
  ++world.tally["dirty tails"];
}

void GrowOnAFullDisk(Trial& trial, size_t added_zones) {
  Life& life = trial.life();
  if (life.media().size() >= trial.world.PoolBytes(added_zones)) return;
  life.media().SetCapacity(life.media().size());
  if (life.Grow(added_zones)) throw std::runtime_error("the pool grew on a full disk");
  life.media().SetCapacity(UINT64_MAX);
  ++trial.world.tally["full disks"];
}

// The other thread takes a chunk as soon as there is one.
void GrowBesideCommits(Trial& trial, size_t added_zones) {
  RunInterleaved(2, trial.world.random(), [&](size_t thread) {
    if (thread == 0) trial.life().Grow(added_zones);
    for (int round = 0; thread == 1 && round < 4; ++round) {
      const AddedZones& added = trial.life().known.added;
      TakeAChunk(trial);
      if (added.sure < added.maybe) ++trial.world.tally["commits during growth"];
      trial.life().MarkCrashPoint();
    }
  });
}

void GrowWhileAPageIsLost(Trial& trial, size_t added_zones) {
  Life& life = trial.life();
  const World& world = trial.world;
  const Zone& zone = world.geometry.zones()[world.layout.zone_chunks.size() + added_zones - 1];
  const std::vector<uint64_t> pages = {zone.table_offset, zone.parity().offset,
                                       zone.table_offset + zone.mirror_distance()};
  life.AtFence(trial.world.Between(0, 3), [&] {
    trial.world.tally["losses in mid-growth"] += trial.Damage(life, pages) != 0;
  });
  life.Grow(added_zones);
  life.AtFence(0, nullptr);
  TakeAChunk(trial);
  life.Heal();
}

void Growth(Trial& trial) {
  World& world = trial.world;
  if (world.OneIn(2)) LeaveADirtyTail(trial);
  for (const size_t added_zones : {1, 3}) {
    for (int left = 40; left > 0 && TakeAChunk(trial);) --left;
    if (world.OneIn(2)) GrowOnAFullDisk(trial, added_zones);
    // A trial may go on from a crash that undid the step.
    while (trial.life().known.added.sure < added_zones) {
      trial.Step([&] {
        if (world.OneIn(3)) return GrowWhileAPageIsLost(trial, added_zones);
        if (world.OneIn(2)) return GrowBesideCommits(trial, added_zones);
        trial.life().Grow(added_zones);
      });
    }
    for (int step = 0; step < 2; ++step) trial.Step([&] { TakeAChunk(trial); });
  }
}

}  // namespace

Workload GrowthWorkload() {
  return {.name = "Growth",
          .run = Growth,
          .layer = Layer::kObjects,
          .weight = 4,
          .data_chunks = 4,
          .kill_odds = 8,
          .later_zone_chunks = {6, 9, 6},
          .must_cover = {"growth found done", "growth found undone", "growth begun again",
                         "objects in added zones", "losses in added zones", "losses in mid-growth",
                         "commits during growth", "dirty tails", "full disks"}};
}

}  // namespace pangolin::test
