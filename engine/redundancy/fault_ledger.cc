#include "engine/redundancy/fault_ledger.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin {

FaultEvent RepairClock::Event(FaultKind kind, Region region, Range range, bool repaired) const {
  using std::chrono::ceil;
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  const auto spent = std::chrono::steady_clock::now() - start_;
  return {.unix_millis = static_cast<uint64_t>(now / std::chrono::milliseconds(1)),
          .kind = kind,
          .region = region,
          .offset = range.offset,
          .length_bytes = range.length,
          .repaired = repaired,
          .repair_micros = static_cast<uint64_t>(ceil<std::chrono::microseconds>(spent).count())};
}

void FaultLedger::Changed() {
  changed_ = true;
  unsettled_ = true;
}

void FaultLedger::Restore(const LedgerPage& page, uint64_t pool_bytes) {
  const std::scoped_lock lock(mutex_);
  earlier_ = {page.media_errors, page.checksum_errors, page.parity_errors, page.repaired,
              page.unrepairable};
  for (size_t i = 0; i < std::min<size_t>(page.mending_count, page.mending.size()); ++i) {
    const uint64_t offset = page.mending[i];
    if (offset < pool_bytes && offset % kPageBytes == 0) mending_[offset] = ++last_ticket_;
  }
  const std::span<const uint64_t> units = page.units;
  const size_t deferred = std::min<size_t>(page.deferred_count, LedgerPage::kMaxDeferred);
  for (const uint64_t offset : units.last(deferred)) {
    if (offset < pool_bytes) deferred_.insert(offset);
  }
  for (const uint64_t offset :
       units.first(std::min<size_t>(page.lost_count, units.size() - deferred))) {
    if (offset < pool_bytes) lost_.insert(offset);
  }
  more_lost_ = (page.flags & LedgerPage::kMoreLost) != 0;
  scrub_wanted_ |= more_lost_ || (page.flags & LedgerPage::kScrubWanted) != 0;
  scrub_cursor_ = page.scrub_cursor;
  if ((page.flags & LedgerPage::kShutdownCountKnown) != 0) {
    unsafe_shutdown_count_ = page.unsafe_shutdown_count;
  }
  ListsChanged();
  if (!mending_.empty()) unsettled_ = true;
}

std::optional<LedgerPage> FaultLedger::TakeChanges() {
  const std::scoped_lock lock(mutex_);
  if (!std::exchange(changed_, false)) return std::nullopt;
  const FaultCounts totals = Totals();
  LedgerPage page{.media_errors = totals.media_errors,
                  .checksum_errors = totals.checksum_errors,
                  .parity_errors = totals.parity_errors,
                  .repaired = totals.repaired,
                  .unrepairable = totals.unrepairable,
                  .scrub_cursor = scrub_cursor_,
                  .unsafe_shutdown_count = unsafe_shutdown_count_.value_or(0)};
  for (const auto& [offset, ticket] : mending_) {
    if (page.mending_count == page.mending.size()) break;
    page.mending[page.mending_count++] = offset;
  }
  for (const uint64_t offset : deferred_) {
    if (page.deferred_count == LedgerPage::kMaxDeferred) break;  // only a forged log has more
    page.units[page.units.size() - ++page.deferred_count] = offset;
  }
  for (const uint64_t offset : lost_) {
    if (page.lost_count + page.deferred_count == std::ssize(page.units)) break;
    page.units[page.lost_count++] = offset;
  }
  if (scrub_wanted_ || page.mending_count < mending_.size() || !waiting_.empty()) {
    page.flags |= LedgerPage::kScrubWanted;
  }
  if (more_lost_ || page.lost_count < lost_.size()) page.flags |= LedgerPage::kMoreLost;
  if (unsafe_shutdown_count_) page.flags |= LedgerPage::kShutdownCountKnown;
  return page;
}

void FaultLedger::Record(const FaultEvent& event) {
  {
    const std::scoped_lock lock(mutex_);
    if (event.kind == FaultKind::kMediaError) {
      ++recent_.media_errors;
    } else if (event.region == Region::kParity) {
      ++recent_.parity_errors;
    } else {
      ++recent_.checksum_errors;
    }
    ++(event.repaired ? recent_.repaired : recent_.unrepairable);
    events_.push_front(event);
    if (events_.size() > kMaxEvents) events_.pop_back();
    Changed();
  }
  if (on_fault_) on_fault_(event);
}

std::vector<FaultEvent> FaultLedger::Events(size_t limit) const {
  const std::scoped_lock lock(mutex_);
  const auto count = static_cast<std::ptrdiff_t>(std::min(limit, events_.size()));
  return {events_.begin(), events_.begin() + count};
}

FaultCounts FaultLedger::Totals() const {
  return {earlier_.media_errors + recent_.media_errors,
          earlier_.checksum_errors + recent_.checksum_errors,
          earlier_.parity_errors + recent_.parity_errors, earlier_.repaired + recent_.repaired,
          earlier_.unrepairable + recent_.unrepairable};
}

FaultCounts FaultLedger::recent_counts() const {
  const std::scoped_lock lock(mutex_);
  return recent_;
}

void FaultLedger::BeginMending(uint64_t page) {
  const std::scoped_lock lock(mutex_);
  mending_[page] = ++last_ticket_;
  Changed();
}

std::map<uint64_t, uint64_t> FaultLedger::Mending() const {
  const std::scoped_lock lock(mutex_);
  return mending_;
}

bool FaultLedger::IsMending(uint64_t page) const {
  const std::scoped_lock lock(mutex_);
  return mending_.contains(page);
}

void FaultLedger::EndMending(uint64_t page, uint64_t ticket) {
  const std::scoped_lock lock(mutex_);
  const auto found = mending_.find(page);
  if (found == mending_.end() || found->second != ticket) return;
  mending_.erase(found);
  changed_ = true;
}

void FaultLedger::NoteSpoiled(uint64_t chunk_offset) {
  const std::scoped_lock lock(mutex_);
  spoiled_.insert(chunk_offset);
  unsettled_ = true;
}

std::set<uint64_t> FaultLedger::TakeSpoiled() {
  const std::scoped_lock lock(mutex_);
  return std::exchange(spoiled_, {});
}

bool FaultLedger::NoteStuck(uint64_t page, const absl::Status& why) {
  const std::scoped_lock lock(mutex_);
  ever_stuck_ = true;
  return stuck_.emplace(page, why).second;
}

void FaultLedger::ForgetStuck(uint64_t page) {
  const std::scoped_lock lock(mutex_);
  stuck_.erase(page);
}

bool FaultLedger::IsStuck(uint64_t page) const {
  const std::scoped_lock lock(mutex_);
  return stuck_.contains(page);
}

std::map<uint64_t, absl::Status> FaultLedger::Stuck() const {
  const std::scoped_lock lock(mutex_);
  return stuck_;
}

void FaultLedger::NoteUnknownChunks(uint64_t count) {
  const std::scoped_lock lock(mutex_);
  unknown_chunks_ = count;
}

absl::Status FaultLedger::StopWrites(const absl::Status& why) {
  const std::scoped_lock lock(mutex_);
  if (!read_only_) {
    write_error_ = absl::UnavailableError(absl::StrCat("the pool is read-only: ", why.message()));
    read_only_.store(true, std::memory_order_release);
  }
  return write_error_;
}

void FaultLedger::WantScrub() {
  const std::scoped_lock lock(mutex_);
  scrub_wanted_ = true;
  Changed();
}

bool FaultLedger::scrub_wanted() const {
  const std::scoped_lock lock(mutex_);
  return scrub_wanted_;
}

void FaultLedger::NoteFullScrub() {
  const std::scoped_lock lock(mutex_);
  if (scrub_wanted_ || more_lost_) Changed();
  scrub_wanted_ = false;
  more_lost_ = more_lost_ && lost_.size() > kMaxLost / 2;
}

uint64_t FaultLedger::scrub_cursor() const {
  const std::scoped_lock lock(mutex_);
  return scrub_cursor_;
}

void FaultLedger::SetScrubCursor(uint64_t cursor) {
  const std::scoped_lock lock(mutex_);
  scrub_cursor_ = cursor;
  changed_ = true;
}

void FaultLedger::NoteUnsafeShutdownCount(uint64_t count) {
  const std::scoped_lock lock(mutex_);
  if (unsafe_shutdown_count_ == count) return;
  if (unsafe_shutdown_count_) scrub_wanted_ = true;
  unsafe_shutdown_count_ = count;
  Changed();
}

void FaultLedger::Report(PoolStatus& status) const {
  const std::scoped_lock lock(mutex_);
  status.faults = Totals();
  status.lost_objects = lost_.size() + waiting_.size();
  status.unreadable_pages = unreadable_.size();
  const auto lost_page =
      std::ranges::find_if(stuck_, [](const auto& page) { return absl::IsDataLoss(page.second); });
  if (read_only_) {
    status.health = Health::kReadOnly;
    status.health_detail = std::string(write_error_.message());
  } else if (!lost_.empty() || more_lost_) {
    status.health = Health::kDataLoss;
    status.health_detail = absl::StrCat("objects damaged beyond repair: ", lost_.size(),
                                        more_lost_ ? ", and more that a scrub will find" : "");
  } else if (unknown_chunks_ > 0) {
    status.health = Health::kDataLoss;
    status.health_detail =
        absl::StrCat("chunks that lost both copies of their allocator entry and cannot be read: ",
                     unknown_chunks_);
  } else if (lost_page != stuck_.end()) {
    status.health = Health::kDataLoss;
    status.health_detail = std::string(lost_page->second.message());
  } else if (!waiting_.empty()) {
    status.health = Health::kDataLoss;
    status.health_detail = absl::StrCat(
        "objects that cannot be read until the device gives their pages back: ", waiting_.size(),
        " (nothing has been cleared)");
  } else if (!unreadable_.empty()) {
    status.health = Health::kDegraded;
    status.health_detail =
        absl::StrCat("pages that the device does not give back: ", unreadable_.size());
  } else if (!stuck_.empty()) {
    status.health = Health::kDegraded;
    status.health_detail = absl::StrCat("bad pages that cannot be cleared: ", stuck_.size(), " (",
                                        stuck_.begin()->second.message(), ")");
  }
}

}  // namespace pangolin
