#include "tests/crash/trial.h"

#include <algorithm>
#include <array>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "tests/crash/scheduler.h"
#include "tests/support/small_pool.h"

namespace pangolin::test {
namespace {

constexpr int kMaxDepth = 2;  // crashes in the recovery from a crash in recovery

// Some pools have a second zone, with a quarter of the data.
PoolLayout LayoutFor(const Workload& workload, uint64_t seed) {
  constexpr uint32_t kFirstMetadataChunks = 2 * DivideUp(kLogOffset + kMinLogBytes, kChunkBytes);
  const uint32_t in_rows = workload.data_chunks + workload.row_chunks;
  std::vector<uint32_t> zones = {kFirstMetadataChunks + in_rows};
  if (Scatter(seed) % 4 == 0) {
    const uint32_t moved = workload.data_chunks / 4;
    zones = {zones[0] - moved, 2 + std::max(kMinRows, moved + 1)};
  }
  return SmallLayout(zones, DivideUp(in_rows, workload.row_chunks), seed);
}

World WorldFor(const Workload& workload, const Trial::Setup& setup, Tally& tally) {
  PoolLayout layout = LayoutFor(workload, setup.seed);
  layout.protection = setup.protection;
  if (layout.protection >= Protection::kMlpc && Scatter(setup.seed + 1) % 4 == 0) {
    layout.checksum = ChecksumKind::kAdler32;
    ++tally["pools with Adler-32"];
  }
  std::vector<uint32_t> zone_chunks = layout.zone_chunks;
  for (const uint32_t chunks : workload.later_zone_chunks) zone_chunks.push_back(chunks);
  return {workload.layer,
          layout,
          workload.later_zone_chunks,
          Must(Geometry::Make(layout.rows, layout.log_bytes, zone_chunks)),
          std::mt19937_64(setup.seed),
          tally,
          workload.max_held_pages,
          workload.history_sizes};
}

const char* RegionName(const Geometry& geometry, uint64_t page) {
  const Zone& zone = geometry.ZoneAt(page);
  const uint64_t first = geometry.FirstCopyOf(page);
  if (zone.data().Contains(page)) return "data";
  if (zone.parity().Contains(page)) return "parity";
  if (zone.table().Contains(first)) return "the chunk table";
  if (geometry.log().Contains(first)) return "the log";
  if (first >= kLogOffset) return "padding";
  if (first >= kLedgerOffset) return "the ledger";
  return first >= kCheckpointOffset ? "the checkpoint" : "the superblock";
}

}  // namespace

Trial::Trial(const Workload& workload, const Setup& setup, CrashStates& states, Tally& tally)
    : world(WorldFor(workload, setup, tally)),
      workload_(workload),
      crashes_per_point_(setup.crashes_per_point),
      states_(states),
      life_(std::make_unique<Life>(
          world, std::make_unique<SimulatedMedia>(world.layout.pool_bytes, setup.model),
          Knowledge())) {}

void Trial::Run() {
  if (!workload_.creates_pool) {
    life_->Format(true);
    life_->Open();
  }
  workload_.run(*this);
  life_->Heal();
  life_->Inspect();
}

std::string Trial::Story() const {
  return absl::StrCat("step ", steps_, story_.empty() ? "" : ": ", absl::StrJoin(story_, "; "));
}

std::vector<uint64_t> Trial::PagesInUse() const {
  const Volume& volume = EngineOf(life_->pool()).volume;
  std::vector<uint64_t> pages = {kLogOffset};
  for (ChunkIndex chunk = 0; chunk < volume.geometry.chunk_count(); ++chunk) {
    for (uint64_t at = 0; at < volume.chunks.Get(chunk).covered_bytes(); at += kPageBytes) {
      pages.push_back(volume.geometry.ChunkRange(chunk).offset + at);
    }
  }
  return pages;
}

uint64_t Trial::PickPage(std::span<const uint64_t> busy_pages) {
  const Geometry& geometry = world.geometry;
  std::vector<uint64_t> in_rows;
  std::vector<uint64_t> in_log;
  for (const uint64_t page : busy_pages) {
    if (geometry.IsInRows({page, kPageBytes})) in_rows.push_back(page);
    if (geometry.log().Contains(geometry.FirstCopyOf(page))) in_log.push_back(page);
  }
  const uint64_t dice = world.random() % 100;
  if (dice < 30 && !in_rows.empty()) {
    // The low rows are the ones in use.
    const uint64_t busy = world.AnyOf(in_rows);
    const Zone& zone = geometry.ZoneAt(busy);
    const uint64_t row =
        world.Between(0, world.Between(0, zone.data().length / zone.row_bytes - 1));
    ++world.tally["losses in a column being written"];
    return zone.data().offset + row * zone.row_bytes + zone.ColumnOf(busy);
  }
  if (dice < 55 && !busy_pages.empty()) return world.AnyOf(busy_pages);
  if (dice < 75 && !in_log.empty()) return world.AnyOf(in_log);
  if (dice < 85) {  // the superblock, checkpoint and ledger, and the log's first page
    return RoundDown(world.Between(0, kLogOffset + kPageBytes - 1), kPageBytes) +
           world.Between(0, 1) * geometry.mirror_distance();
  }
  if (dice < 92) {
    const Zone& zone = world.AnyOf(geometry.zones());
    return zone.table_offset + world.Between(0, 1) * zone.mirror_distance();
  }
  return RoundDown(world.Between(0, geometry.end() - 1), kPageBytes);
}

uint64_t Trial::Damage(Life& life, std::span<const uint64_t> busy_pages, bool after_crash) {
  constexpr std::array kLossNames = {"zeroed",      "random",     "poisoned",
                                     "overwritten", "unreadable", "rotten"};
  const uint64_t page = PickPage(busy_pages);
  const uint64_t loss = world.random() % kLossNames.size();
  if (!life.LosePage(page, static_cast<Loss>(loss), after_crash)) return 0;
  const char* region = RegionName(world.geometry, page);
  ++world.tally[absl::StrCat("losses in ", region)];
  ++world.tally[absl::StrCat("pages ", kLossNames[loss])];
  if (page >= world.layout.pool_bytes) ++world.tally["losses in added zones"];
  story_.push_back(absl::StrCat("page ", page, " in ", region, " is ", kLossNames[loss]));
  return Scatter(page + loss);
}

// All of the device, its metadata, its rows, or the pages of one column.
void Trial::BeginOutage(Life& life, std::span<const uint64_t> busy_pages) {
  const Zone& zone = world.geometry.zones()[0];
  const uint64_t page = PickPage(busy_pages);
  const uint64_t dice = world.Between(0, 5);
  if (dice == 0) {
    life.BeginOutage({0, life.media().size()});
  } else if (dice == 1) {
    life.BeginOutage({page, RoundUp(world.Between(1, life.media().size()), kPageBytes)});
  } else if (dice == 2) {
    life.BeginOutage({zone.data().offset, life.media().size()});
  } else if (const Zone& own = world.geometry.ZoneAt(page); world.geometry.IsInRows({page, 1})) {
    life.BeginOutage({page, kPageBytes});
    life.BeginOutage({own.parity().offset + own.ColumnOf(page), kPageBytes});
    life.BeginOutage({own.data().offset + own.ColumnOf(page), kPageBytes});
  } else {
    const uint64_t first = world.geometry.FirstCopyOf(page);
    const uint64_t length = world.Between(1, 2) * kPageBytes;
    life.BeginOutage({first, length});
    life.BeginOutage({first + own.mirror_distance(), length});
  }
  story_.push_back(absl::StrCat("outage of kind ", dice, " near ", page));
  ++world.tally["outages"];
}

bool Trial::MayHaveOutage(const Life& life) const {
  const Knowledge& known = life.known;
  return life.on_a_file() && world.Has(Protection::kFull) && !known.harm.any && !known.outage &&
         known.existence == Existence::kPool && known.added.sure == known.added.wanted &&
         known.mend_index == nullptr;
}

// It may be refused, or come up read-only. Either way all is served once the device answers.
void Trial::OpenInOutage(Life& life) {
  life.Open();
  life.AtFence(0, nullptr);
  life.MarkCrashPoint();
  life.ReadWhatCanBe();
  if (world.OneIn(2)) life.pool().Scrub([](const ScrubProgress&) { return true; }).IgnoreError();
  life.MarkCrashPoint();
  life.EndOutage();
  life.ReadWhatCanBe();
  life.Require(life.pool().Writable());
}

std::unique_ptr<Life> Trial::Crash(const CrashPoint& point, bool killed) {
  auto life = std::make_unique<Life>(
      world, killed ? point.media->KillImage() : point.media->CrashImage(world.random()),
      point.known);
  // Otherwise a kill is harsher than on real hardware. But no later process can know of a repair
  // that was flushed and not fenced, or tell it from a page that was never harmed.
  if (killed && point.known.harm.any) life->media().FenceForTheDead();
  life->media().SetListsBadPages(world.OneIn(2));
  story_.emplace_back(killed ? "SIGKILL" : "power cut");
  if (killed && life->on_a_file() && point.known.existence == Existence::kPool && world.OneIn(3)) {
    life->media().FailWriteBack(world.random());
    story_.emplace_back("the kernel's own write-back fails");
  }
  if (killed && life->media().stale_page_count() > 0) ++world.tally["restarts on a stale cache"];
  const bool unharmed =
      !point.known.harm.any && !point.known.outage && point.known.existence == Existence::kPool;
  if (unharmed && !killed && world.OneIn(8)) {
    life->Downgrade();
    story_.emplace_back("in format 1");
    ++world.tally["upgrades"];
  }
  uint64_t state = life->media().Fingerprint();
  if (unharmed && world.random() % 100 < 40) state += Damage(*life, point.busy_pages, true);
  if (killed) {
    ++world.tally["kills followed by a power cut"];
  } else {
    (life->known.harm.any || life->known.outage ? states_.damaged : states_.intact).insert(state);
  }
  return life;
}

void Trial::Recover(Life& life, std::span<const uint64_t> busy_pages) {
  if (life.known.existence == Existence::kPool && !life.known.harm.any && world.OneIn(16)) {
    life.AtFence(world.Between(0, 4), [&] {
      story_.emplace_back("during recovery");
      if (Damage(life, busy_pages, true) != 0) ++world.tally["losses during recovery"];
    });
  }
  if (life.known.outage && life.media().unreadable_page_count() > 0) {
    OpenInOutage(life);
  } else if (!life.Open()) {
    ++world.tally["creations begun again"];
    life.Format(false);
    life.Open();
  }
  life.AtFence(0, nullptr);
  life.MarkCrashPoint();

  // The harm may lie in what the crash left of the new zones.
  const AddedZones added = life.known.added;
  if (added.sure < added.wanted && (life.known.harm.any || world.OneIn(2))) {
    story_.emplace_back("grown again");
    if (!life.Grow(added.wanted)) throw std::runtime_error("the pool cannot grow again");
    life.MarkCrashPoint();
    ++world.tally["growth begun again"];
  }

  // A scrub or a checkpoint first would hide what the first read or write has to cope with.
  const bool write_first = world.OneIn(3);
  if (life.syncs_fail() || world.OneIn(life.known.harm.any ? 2 : 8)) life.ReadBack();
  if (write_first) {
    life.WriteAgain();
    life.MarkCrashPoint();
  }
  life.Heal();
  life.MarkCrashPoint();
  life.SetRecording(false);
  life.Inspect();
  if (workload_.invariant != nullptr) workload_.invariant(life.known.model.answered());
  if (!write_first) life.WriteAgain();
}

void Trial::Examine(const CrashPoint& point, int depth) {
  const size_t story_length = story_.size();
  const uint64_t odds = depth == 0 ? 16 : 64;
  const bool killed = depth < kMaxDepth && world.OneIn(depth == 0 ? workload_.kill_odds : odds);
  const std::unique_ptr<Life> life = Crash(point, killed);
  // A pool that an outage has kept from opening is opened again, on a device that answers.
  if (life->known.outage && (depth > 0 || world.OneIn(2))) life->EndOutage();
  if (depth == 0 && MayHaveOutage(*life) && world.OneIn(12)) BeginOutage(*life, point.busy_pages);
  life->SetRecording(killed || (depth < kMaxDepth && world.OneIn(odds)));
  if (world.OneIn(killed ? 6 : 50)) {
    life->FailSyncsAfter(world.Between(0, 5));
    story_.emplace_back("syncs fail");
  }
  const bool began_in_outage = life->known.outage && life->media().unreadable_page_count() > 0;
  try {
    if (depth == 0 && !life->known.harm.any && !life->known.outage &&
        life->known.existence == Existence::kPool && world.OneIn(40)) {
      // The thread that closes a pool cannot fence what the one that recovered it has flushed.
      RunInterleaved(1, 0, [&](size_t /*thread*/) { life->Open(); });
      life->ReadBack();
      story_.emplace_back("closed by another thread");
      life->SetRecording(true);
      life->Close();
      life->MarkCrashPoint();
    } else {
      Recover(*life, point.busy_pages);
    }
  } catch (const DeviceFailure& failure) {
    if (!life->syncs_fail() && !began_in_outage) throw std::runtime_error(failure.what());
    ++world.tally[life->syncs_fail() ? "failed syncs in recovery" : "recoveries held up"];
    life->AtFence(0, nullptr);
    life->ReadWhatCanBe();
    life->SetRecording(true);
    life->MarkCrashPoint();
  }
  std::vector<CrashPoint> points = life->TakeCrashPoints();
  for (size_t index = 0; index < points.size(); ++index) {
    std::vector<uint64_t>& busy = points[index].busy_pages;
    busy.insert(busy.end(), point.busy_pages.begin(), point.busy_pages.end());
    ++world.tally["crashes in recovery"];
    story_.push_back(absl::StrCat("at point ", index, " of ", points.size(), " in recovery"));
    Examine(points[index], depth + 1);
    story_.pop_back();
  }
  story_.resize(story_length);
}

void Trial::GoOnFrom(const CrashPoint& point) {
  story_.emplace_back("to go on");
  life_ = Crash(point, world.OneIn(4));
  if (life_->known.outage) life_->EndOutage();
  Recover(*life_, point.busy_pages);
}

void Trial::Step(absl::FunctionRef<void()> work) {
  ++steps_;
  story_.clear();
  if (workload_.borrows) life_->Borrow();
  life_->SetRecording(true);
  if (world.OneIn(40)) {
    life_->FailSyncsAfter(world.Between(0, 3));
    story_.emplace_back("syncs fail");
  } else if (life_->is_open() && MayHaveOutage(*life_) && world.OneIn(16)) {
    // Or the pages that the step needs would be held. A patch holds none.
    if (!workload_.borrows) life_->Checkpoint();
    BeginOutage(*life_, PagesInUse());
  }
  try {
    work();
    life_->MarkCrashPoint();
    if (workload_.borrows && life_->is_open()) life_->AdvanceCheckpoint();
    if (workload_.checkpoint_odds != 0 && world.OneIn(workload_.checkpoint_odds)) {
      life_->Checkpoint();
      life_->MarkCrashPoint();
      ++world.tally["checkpoints"];
    } else if (world.OneIn(60)) {
      life_->Close();
      life_->MarkCrashPoint();
      ++world.tally["clean shutdowns"];
    }
  } catch (const DeviceFailure&) {
    ++world.tally[life_->syncs_fail() ? "failed syncs" : "steps held up by an outage"];
    life_->MarkCrashPoint();
    life_->AtFence(0, nullptr);
    life_->ReadWhatCanBe();
  }
  life_->AtFence(0, nullptr);
  if (life_->known.outage && life_->is_open() && !life_->syncs_fail()) {
    life_->ReadWhatCanBe();
    life_->EndOutage();
    life_->ReadWhatCanBe();
    if (life_->pool().Writable().ok()) {
      life_->ReadBack();
      life_->Heal();
      life_->MarkCrashPoint();
      ++world.tally["outages outlived"];
    }
  }
  life_->SetRecording(false);

  const std::vector<CrashPoint> points = life_->TakeCrashPoints();
  world.tally["persistence points"] += points.size();
  for (size_t index = 0; index < points.size(); ++index) {
    story_.push_back(absl::StrCat("at point ", index, " of ", points.size()));
    for (uint64_t crash = 0; crash < crashes_per_point_; ++crash) Examine(points[index], 0);
    story_.pop_back();
  }
  if (life_->syncs_fail() || !life_->is_open() || life_->known.outage) {
    GoOnFrom(points.back());
  } else if (world.OneIn(50)) {
    GoOnFrom(world.AnyOf(points));
  }
}

}  // namespace pangolin::test
