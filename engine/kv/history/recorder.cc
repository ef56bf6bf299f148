#include "engine/kv/history/recorder.h"

#include <algorithm>
#include <utility>

#include "engine/base/status.h"

namespace pangolin::kv {

void Recorder::NotePut(std::string_view key, std::string_view value, uint64_t version,
                       uint64_t expire_millis, const ValueAhead* ahead) {
  changes_.push_back({.is_ahead = ahead != nullptr,
                      .value_bytes = static_cast<uint32_t>(value.size()),
                      .key = key,
                      .value = value.data(),
                      .value_block = ahead != nullptr ? ahead->block : 0,
                      .version = version,
                      .expire_millis = expire_millis});
  if (ahead != nullptr) aheads_.push_back(ahead);
  noted_bytes_ += key.size() + (ahead != nullptr ? 0 : value.size());
}

void Recorder::NoteExpiry(std::string_view key) {
  changes_.push_back({.kind = Change::Kind::kExpire, .key = expired_keys_.emplace_back(key)});
  noted_bytes_ += key.size();
}

absl::StatusOr<Feed::Ticket> Recorder::ReserveUsable(uint64_t blocks) {
  constexpr uint64_t kMostSkippedBands = 4;
  for (uint64_t skipped = 0; skipped <= kMostSkippedBands; ++skipped) {
    PGL_ASSIGN_OR_RETURN(const Feed::Ticket ticket, feed_.Reserve(blocks, may_wait_, skipped));
    if (ring_.IsUsable(ticket.first, blocks)) return ticket;
    feed_.Cancel(ticket);
  }
  return feed_.Reserve(blocks, may_wait_);  // the write may yet miss the bad pages
}

// Its numbers are no entry, so later commits do not wait for it. They may take the ring round it.
absl::StatusOr<ValueAhead> Recorder::WriteAhead(std::string_view value,
                                                absl::FunctionRef<absl::Status()> between) {
  const uint64_t blocks = BlocksFor(value.size());
  Ring::Stretch stretch{.tag = feed_.tag(), .bytes = value};
  if (blocks < ring_.capacity() && feed_.LeavesRoomForEntry(blocks)) {
    PGL_ASSIGN_OR_RETURN(const Feed::Ticket ticket, ReserveUsable(blocks));
    feed_.KeepForValue(ticket);
    stretch.first = ticket.first;
  }
  const std::shared_ptr<std::string> copy =
      feed_.keeps() ? std::make_shared<std::string>() : nullptr;
  if (copy != nullptr) copy->reserve(value.size());
  const uint64_t step = ring_.blocks_per_commit();
  for (uint64_t done = 0; done < blocks && (stretch.first != 0 || copy != nullptr); done += step) {
    if (feed_.next() - stretch.first > ring_.capacity()) stretch.first = 0;
    if (stretch.first != 0) {
      PGL_RETURN_IF_ERROR(ring_.Commit(stretch, done, std::min(step, blocks - done)));
    }
    if (copy != nullptr) copy->append(value.substr(done * kBlockBodyBytes, step * kBlockBodyBytes));
    PGL_RETURN_IF_ERROR(between());
  }
  return ValueAhead{stretch.first, copy};
}

void Recorder::Encode() {
  size_t size = 0;
  for (const StoredChange& change : changes_) size += change.stored_bytes();
  bytes_.resize(size);
  char* out = bytes_.data();
  for (const StoredChange& change : changes_) out = change.Write(out);
}

void Recorder::MakeEntry() {
  entry_ = std::make_shared<Entry>();
  entry_->is_break = is_break_;
  entry_->bytes = std::exchange(bytes_, {});
  entry_->bytes.shrink_to_fit();
  auto ahead = aheads_.begin();
  uint64_t offset = 0;
  for (auto change = changes_.begin(); ahead != aheads_.end(); offset += change++->stored_bytes()) {
    if (!change->is_ahead) continue;
    std::shared_ptr<const std::string> copy = (*ahead++)->copy;
    // The first watcher has come meanwhile.
    if (copy == nullptr) copy = std::make_shared<std::string>(change->value, change->value_bytes);
    entry_->values.emplace_back(offset, std::move(copy));
  }
}

absl::Status Recorder::Prepare(Transaction& transaction) {
  if (is_empty()) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(ring_.obstacle());
  const bool keeps = feed_.keeps();
  if (keeps || ring_.capacity() > 0) Encode();
  if (ring_.capacity() > 0) {
    const uint64_t blocks = BlocksFor(bytes_.size());
    const bool omits = is_break_ || blocks > ring_.capacity() || bytes_.size() >= kOmittedEntry;
    PGL_ASSIGN_OR_RETURN(ticket_, ReserveUsable(blocks));
    const Ring::Stretch stretch = omits
                                      ? Ring::Stretch{ticket_->end - 1, feed_.tag(), kOmittedEntry}
                                      : Ring::Stretch{ticket_->first, feed_.tag(),
                                                      static_cast<uint32_t>(bytes_.size()), bytes_};
    PGL_RETURN_IF_ERROR(ring_.CommitMiddle(stretch, omits ? 1 : blocks));
    PGL_RETURN_IF_ERROR(ring_.WriteEnds(transaction, stretch, omits ? 1 : blocks));
  }
  if (keeps) MakeEntry();
  return absl::OkStatus();
}

// With no history the number is drawn only now, and so in the order in which readers see commits.
void Recorder::Publish() {
  if (is_empty()) return;
  if (entry_ == nullptr && feed_.keeps()) {
    Encode();
    MakeEntry();
  }
  if (!ticket_ && entry_ != nullptr)
    ticket_ = *feed_.Reserve(BlocksFor(entry_->bytes.size()), true);
  if (ticket_) feed_.NotePublished(*ticket_);
}

void Recorder::End(bool published) {
  if (is_empty()) return;
  if (ticket_ && published) {
    if (entry_ != nullptr) {
      entry_->first = ticket_->first;
      entry_->end = ticket_->end;
    }
    // See LogReader::AddValues.
    if (!aheads_.empty()) feed_.leash().HoldUntil(ticket_->end);
    feed_.Settle(*ticket_, std::move(entry_));
  } else if (ticket_) {
    const absl::Status writable = pool_.Writable();
    writable.ok() ? feed_.Cancel(*ticket_) : feed_.Stall(writable);
  }
  constexpr size_t kMostKeptBytes = kMiB;
  if (bytes_.capacity() > kMostKeptBytes) bytes_ = std::string();
  changes_.clear();
  noted_bytes_ = 0;
  aheads_.clear();
  if (!expired_keys_.empty()) expired_keys_.clear();
  is_break_ = false;
  entry_.reset();
  ticket_.reset();
}

}  // namespace pangolin::kv
