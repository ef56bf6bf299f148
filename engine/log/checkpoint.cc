// The half of Journal that ends epochs.
#include <algorithm>
#include <utility>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/log/journal.h"

namespace pangolin {
namespace {

// A megabyte, which a commit's sync may have to wait for.
constexpr size_t kPagesPerStep = 256;

// Replay takes a page fault for each range, so in a large pool a full log would be slow to recover.
// On persistent memory a checkpoint has little to do but the chunk table, and may come as often as
// that stays a small part of the work. On a disk it writes every dirty page, so it waits.
uint64_t MaxLaneRanges(const Volume& volume) {
  if (volume.media.durability() == Durability::kMsync) return std::numeric_limits<uint64_t>::max();
  return 4096 + 64 * volume.chunks.dirty_groups();
}

// A checkpoint must be done by the time that the next epoch has filled its area.
bool IsBehind(const Journal::Race& race) {
  if (!race.under_way) return race.memory_used > 0.75F;
  return race.memory_used > 1 || race.log_used > 0.25F + 0.7F * race.written;
}

}  // namespace

Journal::Pause::Pause(Journal& journal) : journal_(journal) {
  journal_.stepping_.lock();
  journal_.LockLanes();
}

Journal::Pause::~Pause() {
  journal_.UnlockLanes();
  journal_.stepping_.unlock();
}

void Journal::LockLanes() {
  for (Lane& lane : lanes_) lane.gate.lock();
}

void Journal::UnlockLanes() {
  for (Lane& lane : lanes_) lane.gate.unlock();
}

absl::Status Journal::Format(const CheckpointPage& first) {
  checkpoint_ = first;
  return Checkpoint(Pause(*this), true);
}

absl::Status Journal::Load() {
  // The checkpoints on either side of a clean one have the same anchors and zones, and no loans.
  if (!page_.Load(offsetof(CheckpointPage, anchors))) {
    if (page_.may_be_hidden()) return UnreadableError("the checkpoint; try again when it does");
    return absl::DataLossError("all four copies of the checkpoint are damaged");
  }
  checkpoint_ = LoadAs<CheckpointPage>(page_.contents().data());
  for (size_t i = 0; i < kAnchorCount; ++i) anchors_[i].word = checkpoint_.anchors[i];
  return absl::OkStatus();
}

absl::Status Journal::RestoreCheckpoint(const Pause& /*pause*/, bool report) {
  return page_.Restore(report);
}

Journal::Anchors Journal::AnchorsNow() const {
  Anchors anchors;
  for (size_t i = 0; i < kAnchorCount; ++i) anchors[i] = anchor(i);
  return anchors;
}

void Journal::StartFlusher() {
  std::vector<Range> unflushed;
  for (Lane& lane : lanes_) {
    unflushed.insert(unflushed.end(), lane.unflushed.begin(), lane.unflushed.end());
    lane.unflushed.clear();
  }
  max_lane_ranges_ = MaxLaneRanges(volume_);
  flusher_.emplace(volume_, std::move(unflushed));
  written_ = 0;
}

void Journal::EnterEpoch(uint64_t epoch, const LogArea& area, uint32_t earlier_records) {
  for (Lane& lane : lanes_) lane.flushed_ranges = lane.previous_end = lane.records = 0;
  epoch_ = epoch;
  area_ = area;
  earlier_records_ = earlier_records;
  area_bytes_.store(area.positions.length, std::memory_order_relaxed);
  bytes_of_earlier_epochs_ += tail_.exchange(0);
}

bool Journal::UsesOwnLog() const {
  return (under_way_ && flushes_own_log_) || (tail_ > 0 && !area_.is_loan());
}

// This is all that commits wait for. It writes nothing.
void Journal::BeginCheckpoint() {
  LockLanes();
  uint32_t records = 0;
  for (const Lane& lane : lanes_) records += lane.records;
  StartFlusher();
  flushed_anchors_ = AnchorsNow();
  flushes_own_log_ = !area_.is_loan();
  under_way_ = true;
  EnterEpoch(epoch_ + 1, next_area_, records);
  UnlockLanes();
}

absl::Status Journal::StepCheckpoint(size_t pages) {
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  if (!under_way_) BeginCheckpoint();
  if (!flusher_->done()) {
    absl::Status status = flusher_->Step(pages);
    held_up_ = IsUnreadable(status);
    written_ = flusher_->progress();
    if (!status.ok() || !flusher_->done()) return status;
  }
  checkpoint_.anchors = flushed_anchors_;
  return EndCheckpoint(epoch_, area_, borrower_.ChooseNext(area_.loan), false);
}

// From here on recovery begins with `epoch`, and what earlier ones had of the log is free.
absl::Status Journal::EndCheckpoint(uint64_t epoch, const LogArea& area, LogLoan next_loan,
                                    bool clean_shutdown) {
  if (volume_.ledger.TakeDeferralsChanged()) PGL_RETURN_IF_ERROR(volume_.SaveLedger());
  checkpoint_.epoch = epoch;
  checkpoint_.extra_epochs = 0;
  checkpoint_.loans = {area.loan, next_loan};
  checkpoint_.clean_shutdown = clean_shutdown ? 1 : 0;
  PGL_RETURN_IF_ERROR(page_.Write(BytesOf(checkpoint_)));
  borrower_.KeepOnly(checkpoint_.loans);
  next_area_ = next_loan.chunks != 0 ? LogArea::Lent(volume_.geometry, next_loan)
                                     : LogArea::Half(volume_.geometry, area.positions.offset == 0);
  flusher_.reset();
  under_way_ = held_up_ = false;
  return absl::OkStatus();
}

absl::Status Journal::Checkpoint(const Pause& /*pause*/, bool clean_shutdown) {
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  // What is under way may have flushes that no lane knows of any more. If the second flusher is
  // held up it takes the place of the first, for which it does no less.
  if (under_way_) PGL_RETURN_IF_ERROR(flusher_->Finish());
  StartFlusher();
  PGL_RETURN_IF_ERROR(flusher_->Finish());
  checkpoint_.anchors = AnchorsNow();
  const uint64_t epoch = checkpoint_.epoch + checkpoint_.epoch_count();
  const LogArea area = LogArea::Half(volume_.geometry, false);
  PGL_RETURN_IF_ERROR(EndCheckpoint(epoch, area, {}, clean_shutdown));
  EnterEpoch(epoch, area, 0);
  return absl::OkStatus();
}

absl::Status Journal::Resume(const Pause& /*pause*/, const LogArea& area, uint32_t last_records) {
  PGL_CHECK(checkpoint_.epoch_count() < kMaxEpochs);
  StartFlusher();
  // A crash may have torn entries that the log has set again, which a scrub would take for faults.
  PGL_RETURN_IF_ERROR(flusher_->WriteTable(SIZE_MAX));
  const uint64_t epoch = checkpoint_.epoch + checkpoint_.epoch_count();
  ++checkpoint_.extra_epochs;
  PGL_RETURN_IF_ERROR(page_.Write(BytesOf(checkpoint_)));
  flushed_anchors_ = AnchorsNow();
  flushes_own_log_ = under_way_ = true;
  EnterEpoch(epoch, area, last_records);
  return absl::OkStatus();
}

absl::Status Journal::Checkpoint() {
  std::unique_lock lock(stepping_);
  for (const uint64_t last = epoch_; checkpoint_.epoch <= last;) {
    PGL_RETURN_IF_ERROR(StepCheckpoint(kPagesPerStep));
    lock.unlock();  // others get their turns
    lock.lock();
  }
  return volume_.ledger.Writable();
}

// A write that fails leaves the pool read-only, so no later one can name these zones.
absl::Status Journal::SaveZones(std::span<const uint32_t> zone_chunks, uint64_t pool_bytes) {
  const std::scoped_lock lock(stepping_);
  checkpoint_.pool_bytes = pool_bytes;
  checkpoint_.zone_count = zone_chunks.size();
  std::ranges::copy(zone_chunks, checkpoint_.zone_chunks.begin());
  return page_.Write(BytesOf(checkpoint_));
}

absl::Status Journal::MakeRoom(uint64_t full_epoch) {
  const std::scoped_lock lock(stepping_);
  if (epoch_ != full_epoch) return absl::OkStatus();
  while (under_way_) PGL_RETURN_IF_ERROR(StepCheckpoint(kPagesPerStep));
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  BeginCheckpoint();
  // On persistent memory one step does it all, in microseconds.
  return backlog_ == nullptr ? StepCheckpoint(kPagesPerStep) : absl::OkStatus();
}

absl::Status Journal::Advance(size_t pages, bool may_begin) {
  const std::scoped_lock lock(stepping_);
  return under_way_ || may_begin ? StepCheckpoint(pages) : absl::OkStatus();
}

Journal::Race Journal::race() const {
  const auto share = [](uint64_t part, uint64_t whole) {
    return static_cast<float>(part) / static_cast<float>(whole);
  };
  return {under_way_, share(tail_, area_bytes_),
          backlog_ == nullptr ? 0 : share(backlog_->bytes(), backlog_->bound()), written_};
}

// This is what slows writers that outrun the device. A commit's share is about the most pages that
// it can change, so it never waits long, and yet the checkpoint gains on the writers.
absl::Status Journal::Help(uint64_t record_bytes) {
  constexpr uint64_t kLeastRecordBytesPerPage = 32;
  for (uint64_t steps = 1 + record_bytes / kLeastRecordBytesPerPage / kPagesPerStep; steps > 0;
       --steps) {
    // A bad sector can take seconds to fail, so writers try again only when they must.
    if (const Race now = race(); !IsBehind(now) || (held_up_ && now.memory_used <= 1)) break;
    const std::scoped_lock lock(stepping_);
    if (!IsBehind(race())) break;
    const absl::Status status = StepCheckpoint(kPagesPerStep);
    if (!status.ok()) return held_up_ && race().memory_used <= 1 ? absl::OkStatus() : status;
  }
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> Journal::RepayLoans() {
  const uint64_t chunks = borrower_.chunks_held();
  const Borrower::Recall recall(borrower_);
  while (borrower_.chunks_held() > 0) PGL_RETURN_IF_ERROR(Checkpoint());
  return chunks;
}

}  // namespace pangolin
