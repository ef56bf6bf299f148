// Reads fail where parity cannot stand in for them, and the objects there are read and freed.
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

void Outages(Trial& trial) {
  for (int step = 0; step < 6; ++step) {
    trial.life().Heal();
    Refill(trial);
    trial.Step([&] {
      if (trial.life().known.outage || trial.life().syncs_fail()) return;
      if (!trial.life().on_a_file() || !trial.world.Has(Protection::kFull)) return;
      trial.world.OneIn(3) ? ScribbleBesideAnUnreadablePage(trial) : FreeWhatIsUnreadable(trial);
    });
  }
}

}  // namespace

Workload OutageWorkload() {
  return {.name = "Outages",
          .run = Outages,
          .layer = Layer::kObjects,
          .weight = 6,
          .data_chunks = 7,
          .must_cover = {"frees deferred", "vacant columns cleared", "unproven pages left alone",
                         "outages outlived"},
          .needs_a_file = true};
}

}  // namespace pangolin::test
