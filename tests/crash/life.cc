#include "tests/crash/life.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "engine/base/unreadable.h"
#include "engine/kv/schema.h"
#include "engine/media/disk/disk_media.h"
#include "engine/pool/growth.h"
#include "tests/crash/scheduler.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

void AddAnchor(Contents& contents, size_t index, uint64_t value) {
  if (value != 0) contents[AnchorName(index)] = Unversioned(absl::StrCat(value));
}

}  // namespace

std::string World::Noise(uint64_t length) { return RandomBytes(random, length); }

// A grown pool ends in an odd remainder, which the next zone takes in.
uint64_t World::PoolBytes(size_t added_zones) const {
  const Zone& last = geometry.zones()[layout.zone_chunks.size() + added_zones - 1];
  return last.data().end() + 1001 * added_zones;
}

Life::Life(World& world, std::unique_ptr<SimulatedMedia> media, Knowledge knowledge)
    : known(std::move(knowledge)), world_(world), media_(std::move(media)) {
  media_->SetObserver([this] { BeforeFence(); });
  if (media_->page_cache() == nullptr) return;
  const uint64_t by_chance = world_.OneIn(8) ? 12 * kPageBytes : kMaxHeldBytes;
  disk_ = MakeDiskMedia(
      *media_, world_.max_held_pages != 0 ? world_.max_held_pages * kPageBytes : by_chance);
}

// A crash writes no last checkpoint.
Life::~Life() {
  media_->SetObserver(nullptr);
  if (pool_ != nullptr) pool_->impl().closed = true;
  store_.reset();
  bare_pool_.reset();
}

void Life::Require(const absl::Status& status) const {
  if (!wrong_fault_.empty()) throw std::runtime_error(wrong_fault_);
  if (status.ok()) return;
  if ((syncs_fail_ || known.outage) && absl::IsUnavailable(status)) {
    throw DeviceFailure(status.ToString());
  }
  throw std::runtime_error(status.ToString());
}

void Life::Format(bool media_is_zeroed) {
  if (known.existence == Existence::kPool) {
    known.existence = media_is_zeroed ? Existence::kPoolOrGarbage : Existence::kPoolOrBlank;
  }
  Require(FormatPool(front(), world_.layout, media_is_zeroed));
  known.existence = Existence::kPool;
}

bool Life::Open() {
  PoolOptions options;
  options.dry_run = true;  // on media that is handed in, all it does is to start no scrubber thread
  options.on_fault = [this](const FaultEvent& event) { OnFault(event); };
  options.atomic_xor_max_bytes = world_.AnyOf(std::array<uint32_t, 3>{0, 128, kChunkBytes});
  const bool settled = media_->volatile_lines() == 0 && !event_;
  const uint64_t before = media_->Fingerprint();
  absl::StatusOr<std::unique_ptr<Pool>> pool = Pool::Impl::Open(front(), options);
  if (IsUnreadable(pool.status()) && settled) {
    if (media_->Fingerprint() != before) throw std::runtime_error("a refused open wrote");
    ++world_.tally["opens refused in an outage"];
  }
  if ((known.existence != Existence::kPool && absl::IsNotFound(pool.status())) ||
      (known.existence == Existence::kPoolOrGarbage && absl::IsFailedPrecondition(pool.status()))) {
    return false;
  }
  bare_pool_ = Require(std::move(pool));
  if (bare_pool_->Writable().ok()) known.existence = Existence::kPool;
  if (bare_pool_->impl().recovery.transactions_replayed > 0) ++world_.tally["logs replayed"];
  if (EngineOf(*bare_pool_).journal.race().under_way) ++world_.tally["checkpoints put off"];
  if (world_.layer == Layer::kStore) {
    if (bare_pool_->anchor(kv::kDraftsAnchor) != 0) ++world_.tally["drafts left by a crash"];
    StoreOptions store_options{.clock = [this] { return known.model.now_millis; },
                               .reap_in_background = false,
                               .cache_bytes = world_.AnyOf(std::array<uint64_t, 3>{0, 128, 4096})};
    if (!world_.history_sizes.empty()) {
      store_options.history_bytes = world_.AnyOf(world_.history_sizes);
      store_options.watch_buffer_bytes = world_.AnyOf(std::array<uint64_t, 2>{0, kMiB});
    }
    store_ = Require(Store::Open(std::move(bare_pool_), store_options));
  }
  pool_ = store_ ? &store_->pool() : bare_pool_.get();
  CompareSize();
  if (known.mend_index != nullptr) known.mend_index(*this);
  return true;
}

void Life::CompareSize() {
  AddedZones& added = known.added;
  const PoolStatus status = pool_->GetStatus();
  const size_t found = status.zones - world_.layout.zone_chunks.size();
  if ((found != added.sure && found != added.maybe) ||
      status.space.pool_bytes != world_.PoolBytes(found)) {
    throw std::runtime_error("the pool has neither its old size nor its new");
  }
  if (added.sure == added.maybe || !pool_->Writable().ok()) return;
  ++world_.tally[found == added.maybe ? "growth found done" : "growth found undone"];
  added.sure = added.maybe = found;
}

bool Life::Grow(size_t added_zones) {
  Require(pool_->Writable());
  const AddedZones before = known.added;
  known.added.maybe = known.added.wanted = added_zones;
  const absl::Status status = AppendZones(
      pool_->impl(), std::span(world_.later_zone_chunks).first(added_zones).subspan(before.sure),
      world_.PoolBytes(added_zones));
  if (absl::IsResourceExhausted(status)) {
    known.added = before;
    return false;
  }
  Require(status);
  known.added.sure = added_zones;
  return true;
}

void Life::Close() {
  closed_ = true;
  Require(pool_->Close());
}

void Life::Checkpoint() { Require(EngineOf(*pool_).journal.Checkpoint()); }

void Life::AdvanceCheckpoint() {
  Journal& journal = EngineOf(*pool_).journal;
  const absl::Status status = journal.Advance(world_.Between(1, 3), world_.OneIn(3));
  if (IsUnreadable(status)) ++world_.tally["checkpoints held up"];
  Require(status);
  if (journal.race().under_way) ++world_.tally["checkpoints left under way"];
  MarkCrashPoint();
}

void Life::Borrow() {
  if (!world_.Has(Protection::kFull) || !on_a_file()) return;
  Journal& journal = EngineOf(*pool_).journal;
  journal.borrower().set_appetite(world_.OneIn(12) ? 0 : world_.Between(3, 5) * kChunkBytes);
  // After a crash, the log that was replayed should see some commits first.
  for (int left = journal.race().under_way ? 0 : 2; left > 0 && !journal.is_on_loan(); --left) {
    Checkpoint();
  }
  if (journal.is_on_loan()) ++world_.tally["steps on a loan"];
}

void Life::BeforeFence() {
  if (event_ && fences_to_event_-- == 0) std::exchange(event_, nullptr)();
  if (on_a_file() && world_.OneIn(4)) Reclaim();
  OfferTurn();
  MarkCrashPoint();
}

void Life::AtFence(uint64_t fences, std::function<void()> event) {
  fences_to_event_ = fences;
  event_ = std::move(event);
}

void Life::MarkCrashPoint() {
  if (!recording_) return;
  // Another lane may run before the image is taken, but not between that and the copy of `known`.
  std::unique_ptr<SimulatedMedia> image = media_->KillImage();
  if (!known.harm.forbids_crash) points_.push_back({std::move(image), known});
}

// A commit writes in place only after its fence, so its pages show at the next point.
std::vector<CrashPoint> Life::TakeCrashPoints() {
  for (size_t at = 0; at < points_.size(); ++at) {
    const std::vector<uint64_t> pages = points_[at].media->VolatilePages();
    for (size_t near = at == 0 ? 0 : at - 1; near <= at + 1 && near < points_.size(); ++near) {
      std::vector<uint64_t>& busy = points_[near].busy_pages;
      busy.insert(busy.end(), pages.begin(), pages.end());
    }
  }
  return std::exchange(points_, {});
}

void Life::FailSyncsAfter(uint64_t fences) {
  if (on_a_file() && !world_.OneIn(4)) {
    media_->FailOneFenceAfter(fences);
  } else {
    media_->FailFencesAfter(fences);
  }
  syncs_fail_ = true;
  known.harm.silent = known.harm.any;  // a repair can no longer be recorded first
}

void Life::OnFault(const FaultEvent& event) {
  const bool poison = event.kind == FaultKind::kMediaError;
  const bool parity = !poison && event.region == Region::kParity;
  ++world_.tally[poison   ? "poisoned pages repaired"
                 : parity ? "parity repaired"
                          : "scribbles repaired"];
  // Creation may have ended between the two superblocks, and opening finishes it as a repair.
  if (known.existence != Existence::kPool && event.offset == 0) return;
  if (known.mend_index != nullptr && event.region == Region::kIndex) return;
  const char* wrong = nullptr;
  if (!event.repaired) {
    wrong = "a fault was beyond repair";
  } else if (known.outage) {
    return;  // it may have cleared pages that held nothing, parity among them
  } else if (!known.harm.any) {
    wrong = "a fault was reported in an unharmed pool";
  } else if (parity && !known.harm.in_parity) {
    wrong = "damage spread into parity";
  }
  if (wrong != nullptr && wrong_fault_.empty()) {
    wrong_fault_ = absl::StrCat(wrong, ", at offset ", event.offset);
  }
}

void Life::Heal() {
  if (known.outage) EndOutage();
  const auto scrub = [this] {
    const ScrubProgress pass = ScrubAll(*pool_);
    Require(pool_->Writable());
    if (pass.unrepairable > 0) throw std::runtime_error("a scrub could not repair the pool");
  };
  // A scrub leaves bad pages alone while they are on loan.
  if (media_->bad_page_count() + media_->unreadable_page_count() > 0) {
    EngineOf(*pool_).journal.borrower().set_appetite(0);
    Require(EngineOf(*pool_).journal.RepayLoans());
  }
  if (known.harm.silent || known.outage || media_->bad_page_count() > 0) scrub();
  // A bad sector in free space shows only once its page has left the cache.
  if (media_->unreadable_page_count() > 0) {
    Reclaim();
    scrub();
    Checkpoint();
  }
  // A draft that could not be read is left to a sweep, and there is no background thread here.
  if (store_ && pool_->anchor(kv::kSweepAnchor) != 0) ScrubAll(*store_);
  Require(pool_->Writable());
  if (media_->bad_page_count() + media_->unreadable_page_count() > 0) {
    throw std::runtime_error("a scrub left a bad page");
  }
  if (const PoolStatus status = pool_->GetStatus(); status.health != Health::kOk) {
    throw std::runtime_error("the pool is not healthy: " + status.health_detail);
  }
  known.harm = {};
  known.outage = false;
}

void Life::Compare(Contents found) {
  const Model::Outcome outcome = known.model.Settle(std::move(found));
  if (outcome.whole > 0) ++world_.tally["commits in flight found whole"];
  if (outcome.absent > 0) ++world_.tally["commits in flight found absent"];
  if (outcome.whole > 0 && outcome.absent > 0) ++world_.tally["some commits whole, others absent"];
}

Contents Life::ReadContents() {
  if (store_) return Require(ReadAll(*store_));
  Contents found;
  ReadBuffer buffer;
  for (const std::string& name : known.model.Names()) {
    const absl::StatusOr<ObjectView> object = pool_->Read(ObjectId{OffsetIn(name)}, buffer);
    if (absl::IsNotFound(object.status())) continue;
    Require(object.status());
    found[ObjectName(OffsetIn(name), object->type)] =
        Unversioned(std::string(AsText(object->bytes)));
  }
  for (size_t index = 0; index < kAnchors; ++index) AddAnchor(found, index, pool_->anchor(index));
  return found;
}

void Life::ReadBack() { Compare(ReadContents()); }

void Life::ReadWhatCanBe() {
  // A rebuild that the failure has cut short holds some keys back, and has a check of its own.
  if (!is_open() || known.mend_index != nullptr) return;
  Reclaim();
  try {
    Model(known.model).Settle(ReadContents());
    ++world_.tally["reads from a failing device"];
  } catch (const DeviceFailure& failure) {
    if (!known.outage || media_->unreadable_page_count() == 0) {
      throw std::runtime_error(absl::StrCat("a read failed for no reason: ", failure.what()));
    }
    ++world_.tally["reads refused in an outage"];
  }
}

// Whatever the watcher had been given is still there, and the history has exactly the rest.
void Life::CompareHistory(const RawStore& found) {
  WatchedCopy copy = *known.watched;
  const absl::Status status = copy.CatchUp(*store_);
  if (absl::IsOutOfRange(status) && world_.history_sizes[0] == 0) {
    ++world_.tally["histories begun anew"];
    return;
  }
  Require(status);
  if (copy.contents() != found) throw std::runtime_error("the history and the data disagree");
  if (copy.position() != known.watched->position()) ++world_.tally["watches resumed"];
}

void Life::Inspect() {
  Checkpoint();
  Reclaim();  // so that it is the device that is checked
  if (store_) {
    RawStore found = Require(CheckStore(*media_, known.dropped_unread));
    if (known.watched) CompareHistory(found);
    return Compare(std::move(found));
  }
  RawPool raw = Require(CheckPool(*media_));
  Contents found;
  for (auto& [offset, object] : raw.objects) {
    found[ObjectName(offset, object.type)] = Unversioned(std::move(object.bytes));
  }
  for (size_t index = 0; index < kAnchors; ++index) AddAnchor(found, index, raw.anchors[index]);
  Compare(std::move(found));
}

void Life::WriteAgain() {
  Model& model = known.model;
  const std::string bytes = world_.Noise(40);
  const auto number = static_cast<uint32_t>(world_.random());
  if (store_) {
    const std::string key = absl::StrCat("again", absl::Hex(number, absl::kZeroPad8));
    const uint64_t ticket = model.Begin({{{key, RawEntry{bytes, Model::kNewVersion}}}});
    const absl::StatusOr<uint64_t> version = store_->Put(key, bytes);
    if (absl::IsResourceExhausted(version.status())) return model.Answer(ticket, {});
    if (Require(version) <= model.last_version()) throw std::runtime_error("a version came again");
    model.Answer(ticket, {{key, RawEntry{bytes, *version}}});
    if (Require(store_->Get(key)) != bytes) throw std::runtime_error("a new value reads wrong");
  } else {
    Transaction transaction(*pool_);
    const absl::StatusOr<NewObject> object = transaction.Allocate(bytes.size(), number);
    if (absl::IsResourceExhausted(object.status())) return;
    CopyTo(Require(object).bytes.data(), AsBytes(bytes));
    const Change change{
        {ObjectName(static_cast<uint64_t>(object->id), number), Unversioned(bytes)}};
    const uint64_t ticket = model.Begin({change});
    Require(transaction.Commit());
    model.Answer(ticket, change);
  }
  ++world_.tally["writes after recovery"];
}

}  // namespace pangolin::test
