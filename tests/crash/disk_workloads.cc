// Workloads for a disk: reads that fail where parity cannot stand in, write-backs that fail, and
// rot.
#include <algorithm>
#include <vector>

#include "engine/pool/pool_impl.h"
#include "tests/crash/edits.h"
#include "tests/crash/trial.h"

namespace pangolin::test {
namespace {

// Two sizes, so that two rows are in use. Some slots lie across two pages.
void Refill(Trial& trial) {
  for (int left = 6; left > 0 && Edits(trial).untouched.size() < 12; --left) {
    Edits edits(trial);
    edits.Allocate(1200);
    edits.Allocate(2500);
    edits.Commit();
  }
  trial.life().Checkpoint();
}

std::vector<std::string> ObjectsOn(Trial& trial, std::span<const uint64_t> pages) {
  std::vector<std::string> names = Edits(trial).untouched;
  std::erase_if(names, [&](const std::string& name) {
    const FaultSite site =
        trial.life().Require(trial.life().pool().SiteOf(ObjectId{OffsetIn(name)}));
    const Range touched = PagesOf({OffsetIn(name), sizeof(SlotHeader) + site.length_bytes});
    return std::ranges::none_of(pages, [&](uint64_t page) { return touched.Contains(page); });
  });
  return names;
}

// The first page of a chunk, and another of its column.
std::array<uint64_t, 2> TwoPagesOfAColumn(World& world) {
  const Zone& zone = world.geometry.zones()[0];
  const uint64_t page = zone.data().offset + world.Between(0, 1) * kPageBytes;
  return {page, world.OneIn(2) ? page + zone.row_bytes : world.geometry.ParityOf(page)};
}

void Read(Trial& trial, const std::string& name) {
  ReadBuffer buffer;
  const absl::StatusOr<ObjectView> object =
      trial.life().pool().Read(ObjectId{OffsetIn(name)}, buffer);
  if (absl::IsUnavailable(object.status())) return;
  if (AsText(trial.life().Require(object).bytes) != trial.model().answered().at(name).value) {
    throw std::runtime_error("an object reads wrong");
  }
}

void FreeWhatIsUnreadable(Trial& trial) {
  World& world = trial.world;
  Life& life = trial.life();
  const std::array pages = TwoPagesOfAColumn(world);
  std::vector<std::string> names = ObjectsOn(trial, pages);
  for (const uint64_t page : pages) life.BeginOutage({page, kPageBytes});
  for (const std::string& name : names) Read(trial, name);
  const bool all = world.OneIn(2);
  if (!all) names.resize(std::min<size_t>(names.size(), 2));
  const Volume& volume = life.pool().impl().engine->volume;
  for (const std::string& name : names) {
    Edits edits(trial);
    edits.untouched = {name};
    edits.Free();
    edits.Commit();
    life.MarkCrashPoint();
    world.tally["frees deferred"] += volume.ledger.IsDeferred(OffsetIn(name));
    if (world.OneIn(3)) life.Checkpoint();
  }
  if (all && life.media().unreadable_page_count() == 0) ++world.tally["vacant columns cleared"];
  if (all || !world.OneIn(2)) return;
  // Only the ledger knows of these frees now.
  life.Checkpoint();
  for (const uint64_t copy : {uint64_t{0}, world.geometry.mirror_distance()}) {
    life.BeginOutage({copy + kLedgerOffset, 2 * kPageBytes});
  }
  life.MarkCrashPoint();
  ++world.tally["ledgers hidden"];
}

// What parity gives for the unreadable page is wrong, and the page is all that can mend the other.
void ScribbleBesideAnUnreadablePage(Trial& trial) {
  Life& life = trial.life();
  const std::array pages = TwoPagesOfAColumn(trial.world);
  const std::vector<std::string> names = ObjectsOn(trial, pages);
  const bool first_is_scribbled = trial.world.OneIn(2);
  if (!life.LosePage(pages[first_is_scribbled ? 0 : 1], Loss::kRandom, false)) return;
  life.BeginOutage({pages[first_is_scribbled ? 1 : 0], kPageBytes});
  for (const std::string& name : names) Read(trial, name);
  life.pool().Scrub([](const ScrubProgress&) { return true; }).IgnoreError();
  trial.world.tally["unproven pages left alone"] += life.media().unreadable_page_count();
}

// Taking an empty run out of parity needs its true bytes, or the scribble in the other row is
// final.
void RetireBesideAScribble(Trial& trial) {
  Life& life = trial.life();
  const Zone& zone = trial.world.geometry.zones()[0];
  const Range run{zone.data().offset + zone.row_bytes, kChunkBytes};
  {
    Edits edits(trial);
    std::erase_if(edits.untouched,
                  [&](const std::string& name) { return !run.Contains(OffsetIn(name)); });
    if (edits.untouched.empty()) return;
    while (!edits.untouched.empty()) edits.Free();
    edits.Commit();
  }
  life.Checkpoint();
  if (!life.LosePage(zone.data().offset, Loss::kRandom, false)) return;
  life.BeginOutage({run.offset, kPageBytes});
  trial.world.tally["retirements put off"] += !life.pool().impl().engine->Reclaim().ok();
}

void Outages(Trial& trial) {
  for (int step = 0; step < 6; ++step) {
    trial.life().Heal();
    Refill(trial);
    trial.Step([&] {
      if (trial.life().known.outage || trial.life().syncs_fail()) return;
      if (!trial.life().on_a_file() || !trial.world.Has(Protection::kFull)) return;
      if (trial.world.OneIn(5)) return RetireBesideAScribble(trial);
      trial.world.OneIn(3) ? ScribbleBesideAnUnreadablePage(trial) : FreeWhatIsUnreadable(trial);
    });
  }
}

// So few pages may be held that most are written back between checkpoints, where nobody is told of
// a failure at once. And each part of the pool rots beneath the cache.
void CacheAndDevice(Trial& trial) {
  World& world = trial.world;
  const Zone& zone = world.geometry.zones()[0];
  for (int step = 0; step < 6; ++step) {
    trial.Step([&] {
      Life& life = trial.life();
      if (world.OneIn(3) && !life.known.outage) life.FailSyncsAfter(world.Between(0, 4));
      for (int commit = 0; commit < 2; ++commit) {
        Edits edits(trial);
        edits.Mix({240, 5000}, 6);
        edits.Commit();
      }
    });
    const uint64_t page =
        world.AnyOf(std::array{zone.data().offset, zone.parity().offset, zone.table_offset});
    if (world.OneIn(2)) trial.life().Checkpoint();
    if (!trial.life().LosePage(page, Loss::kRotten, false)) continue;
    trial.life().Heal();
    trial.life().Inspect();
    ++world.tally[page == zone.parity().offset ? "rotten parity" : "other rot"];
  }
}

}  // namespace

std::vector<Workload> DiskWorkloads() {
  return {{.name = "CacheAndDevice",
           .run = CacheAndDevice,
           .layer = Layer::kObjects,
           .weight = 3,
           .data_chunks = 7,
           .must_cover = {"rotten parity", "other rot", "failed syncs"},
           .needs_a_file = true,
           .max_held_pages = 2},
          {.name = "Outages",
           .run = Outages,
           .layer = Layer::kObjects,
           .weight = 6,
           .data_chunks = 7,
           .must_cover = {"frees deferred", "vacant columns cleared", "unproven pages left alone",
                          "outages outlived", "ledgers hidden", "retirements put off"},
           .needs_a_file = true}};
}

}  // namespace pangolin::test
