#include "engine/kv/history/history.h"

#include <random>

#include "engine/base/status.h"

namespace pangolin::kv {

absl::Status History::Open(std::optional<uint64_t> size_bytes, RunList::RoomMaker make_room) {
  membership_.Load();
  if (membership_.exists()) {
    PGL_RETURN_IF_ERROR(Resize(std::nullopt, make_room));
    if (IsStillMember()) return absl::OkStatus();
  }
  return Resize(size_bytes, make_room);
}

bool History::IsStillMember() const {
  return membership_.exists() && feed_.marks().shown.tag < kFirstOwnTag;
}

bool History::MayReap() {
  return feed_.leash().is_on() ? feed_.leash().Refusal().ok() : !IsStillMember();
}

absl::Status History::Resize(std::optional<uint64_t> size_bytes, RunList::RoomMaker make_room) {
  if (absl::Status opened = ring_.Open(size_bytes, make_room); !opened.ok()) {
    // A store that stays open goes on with what there is.
    if (feed_.leash().is_on() && size_bytes) Resize(std::nullopt, make_room).IgnoreError();
    return opened;
  }
  std::random_device random;
  const uint32_t tag = std::uniform_int_distribution<uint32_t>(kFirstOwnTag)(random);
  Position last{pool_.anchor(kHistoryEndAnchor), 0, tag};
  if (ring_.capacity() > 0) {
    const BlockHeader header = ring_.HeaderAt(last.block - 1).value_or(BlockHeader());
    if (header.tag != 0 && header.number == last.block - 1) {
      last.tag = header.tag;
    } else if (membership_.exists()) {
      last.tag = 0;
    } else {
      // A position needs a block that vouches for it. Without one it lasts only while in memory.
      Transaction transaction(pool_);
      transaction.SetAnchor(kHistoryEndAnchor, last.block + 1);
      if (ring_.Write(transaction, {last.block, tag}, 0, 1).ok() && transaction.Commit().ok()) {
        ++last.block;
      }
    }
  }
  feed_.Begin(last, tag, ring_.capacity());
  return absl::OkStatus();
}

absl::Status History::Confirm(const Position& position, const Feed::Marks& marks) const {
  absl::Status foreign =
      NotKeptError(ring_.capacity() > 0
                       ? "the position is too old for the history, or from another one"
                       : "the position is too old or from another run, and there is no history");
  if (marks.shown.IsBefore(position)) return foreign;
  if (position.IsBefore(marks.floor) && position.block < membership_.start().block) return foreign;
  if (!position.IsBefore(marks.floor)) {
    const uint32_t tag = marks.floor.IsBefore(position) ? feed_.tag() : marks.floor.tag;
    return position.tag == tag ? absl::OkStatus() : foreign;
  }
  if (ring_.capacity() == 0) return foreign;
  const uint64_t number = position.offset == 0 ? position.block - 1 : position.block;
  PGL_ASSIGN_OR_RETURN(const BlockHeader header, ring_.HeaderAt(number));
  return header.number == number && header.tag == position.tag ? absl::OkStatus() : foreign;
}

}  // namespace pangolin::kv
