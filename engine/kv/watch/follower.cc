#include "engine/kv/watch/follower.h"

#include <algorithm>
#include <utility>

#include "engine/base/bytes.h"
#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

absl::Status BreakError() {
  return NotKeptError("a change was too large for the history, or lost keys were given up");
}

}  // namespace

void Follower::MoveTo(Position position) {
  position_ = position;
  window_ = {};
  entry_.reset();
  later_.clear();
  from_pool_ = std::string();
}

absl::StatusOr<Follower::Found> Follower::Look(bool may_wait) {
  std::optional<StoredChange> change = StoredChange::Parse(window_);
  if (!change) {
    PGL_ASSIGN_OR_RETURN(const Found found, Load(may_wait));
    if (found != Found::kChange) return found;
    change = StoredChange::Parse(window_);
    if (!change) return NotKeptError("a part of the history makes no sense");
  }
  change_ = *change;
  return Found::kChange;
}

void Follower::Pass() {
  const size_t bytes = change_.stored_bytes();
  window_.remove_prefix(bytes);
  const uint64_t offset = position_.offset + bytes;
  position_ = offset < size_bytes_ ? Position{first_, offset, tag_} : Position{end_, 0, tag_};
}

absl::StatusOr<Follower::Found> Follower::Load(bool may_wait) {
  window_ = {};
  entry_.reset();
  while (later_.empty()) {
    const Feed::Marks marks = history_.feed().Read(position_, later_);
    if (!later_.empty()) break;
    if (!position_.IsBefore(marks.floor)) return Found::kEnd;
    if (history_.ring().capacity() == 0) {
      return NotKeptError("the watch has fallen too far behind, and there is no history");
    }
    if (!may_wait) return Found::kMustWait;
    PGL_RETURN_IF_ERROR(LoadFromPool(marks.floor));
    if (!window_.empty()) return Found::kChange;
  }
  if (later_.back()->is_break) return BreakError();
  entry_ = std::move(later_.back());
  later_.pop_back();
  first_ = entry_->first;
  end_ = entry_->end;
  size_bytes_ = entry_->bytes.size();
  tag_ = history_.feed().tag();
  window_ = std::string_view(entry_->bytes).substr(std::min(position_.offset, size_bytes_));
  return Found::kChange;
}

absl::Status Follower::LoadFromPool(const Position& floor) {
  constexpr uint64_t kWindowBytes = 256 * kKiB;  // more than any change takes
  const Ring& ring = history_.ring();
  for (uint64_t number = position_.block; number < floor.block; ++number) {
    PGL_ASSIGN_OR_RETURN(const BlockHeader header, ring.HeaderAt(number));
    const bool begins_entry = header.number == number && header.entry_bytes != 0;
    if (header.number > number) return NotKeptError("the history no longer reaches back so far");
    if (!begins_entry && position_.offset == 0) continue;
    if (!begins_entry || header.entry_bytes == kOmittedEntry ||
        position_.offset >= header.entry_bytes) {
      return BreakError();
    }
    from_pool_.clear();
    PGL_RETURN_IF_ERROR(ring.Read(number, header.tag, position_.offset,
                                  std::min(header.entry_bytes - position_.offset, kWindowBytes),
                                  from_pool_));
    first_ = number;
    end_ = number + BlocksFor(header.entry_bytes);
    size_bytes_ = header.entry_bytes;
    tag_ = header.tag;
    window_ = from_pool_;
    return absl::OkStatus();
  }
  position_ = floor;
  return absl::OkStatus();
}

absl::StatusOr<bool> Follower::ReadValue(bool may_wait, std::string& value) const {
  if (!change_.is_ahead) {
    value.assign(change_.value, change_.value_bytes);
    return true;
  }
  if (!may_wait && (entry_ == nullptr || change_.value_bytes > kWatchPageBytes)) return false;
  if (entry_ != nullptr) {
    value = *std::ranges::lower_bound(entry_->values, position_.offset, {}, [](const auto& ahead) {
               return ahead.first;
             })->second;
    return true;
  }
  if (change_.value_block == 0) return NotKeptError("a value was too large for the history");
  value.reserve(change_.value_bytes);
  PGL_RETURN_IF_ERROR(
      history_.ring().Read(change_.value_block, tag_, 0, change_.value_bytes, value));
  return true;
}

}  // namespace pangolin::kv
