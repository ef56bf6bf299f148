#include "engine/kv/history/ring.h"

#include <algorithm>
#include <array>
#include <span>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/kv/history/position.h"
#include "engine/pool/pool_impl.h"
#include "engine/tx/prefetch.h"
#include "engine/tx/transaction_impl.h"
#include "engine/tx/verified_read.h"

namespace pangolin::kv {

absl::Status Ring::Open(std::optional<uint64_t> size_bytes, RunList::RoomMaker make_room) {
  constexpr uint64_t kBandBytes = kBandBlocks * kBlockBytes;
  capacity_ = 0;
  obstacle_ = absl::OkStatus();
  absl::Status status = runs_.Load();
  if (!status.ok() && size_bytes == 0) {
    // The audit that this asks for frees the blocks and the list.
    Transaction transaction(pool_);
    transaction.SetAnchor(kHistoryAnchor, 0);
    transaction.SetAnchor(kSweepAnchor, pool_.anchor(kSweepAnchor) + 1);
    if (transaction.Commit().ok()) return absl::OkStatus();
  }
  const bool loaded = status.ok();
  if (loaded && pool_.Writable().ok()) {
    const uint64_t bytes = size_bytes.value_or(runs_.bands() * kBandBytes);
    status = runs_.Resize(bytes / kBandBytes + (bytes % kBandBytes != 0 ? 1 : 0), make_room);
  }
  // A pool that cannot be changed serves reads all the same.
  if (!status.ok() && size_bytes && pool_.Writable().ok()) {
    return loaded
               ? status
               : absl::UnavailableError(absl::StrCat(
                     "the history cannot be read, so try again or keep none: ", status.message()));
  }
  if (!loaded || !runs_.is_complete()) {
    obstacle_ = absl::UnavailableError("the history could not be opened; open the store again");
    return absl::OkStatus();
  }
  capacity_ = runs_.bands() * kBandBlocks;
  ruined_bands_ = std::vector<std::atomic<bool>>(runs_.bands());
  on_disk_ = pool_.GetStatus().durability == Durability::kMsync;
  return absl::OkStatus();
}

uint64_t Ring::blocks_per_commit() const {
  constexpr uint64_t kLogBytesPerBlock = 2 * kBlockBytes + 32;
  return pool_.impl().engine->journal.max_record_bytes() / 4 / kLogBytesPerBlock;
}

// Neighbours lie on different pages. A commit locks the column of each page that it changes, so two
// that follow each other would otherwise always take turns.
ObjectId Ring::IdOf(uint64_t number) const {
  constexpr uint64_t kPagesPerRun = kRunBytes / kPageBytes;
  constexpr uint64_t kPagesPerBand = kRunsPerBand * kPagesPerRun;
  const uint64_t page = number % kPagesPerBand;
  return ObjectId{runs_.RunOffset(number / kBandBlocks, page / kPagesPerRun) +
                  page % kPagesPerRun * kPageBytes +
                  number % kBandBlocks / kPagesPerBand * kBlockBytes};
}

bool Ring::IsUsable(uint64_t first, uint64_t count) const {
  const Volume& volume = pool_.impl().engine->volume;
  if (!any_ruined_ && !volume.ledger.any_unreadable()) return true;
  for (uint64_t band = first / kBandBlocks; band * kBandBlocks < first + count; ++band) {
    if (ruined_bands_[band % runs_.bands()]) return false;
    for (uint64_t run = 0; run < kRunsPerBand; ++run) {
      if (volume.HasUnreadableStripe(runs_.RunOffset(band, run))) return false;
    }
  }
  return true;
}

void Ring::FetchBand(uint64_t band) const {
  const Volume& volume = pool_.impl().engine->volume;
  if (!on_disk_ || volume.ledger.any_unreadable()) return;
  for (uint64_t run = 0; run < kRunsPerBand; ++run) {
    volume.media.Fetch({runs_.RunOffset(band, run), kRunBytes});
  }
}

absl::StatusOr<MutableBytes> Ring::OpenBlock(Transaction& transaction, uint64_t number) {
  absl::StatusOr<MutableBytes> bytes =
      transaction.impl().Overwrite(IdOf(number), kBlockObjectBytes, kBlockType);
  if (bytes.ok() || absl::IsUnavailable(bytes.status())) return bytes;
  ruined_bands_[number / kBandBlocks % runs_.bands()] = true;
  any_ruined_ = true;
  return absl::DataLossError(
      "the history is damaged beyond repair; if that lasts, open the store once without one");
}

absl::Status Ring::Write(Transaction& transaction, const Stretch& stretch, uint64_t skipped,
                         uint64_t count) {
  constexpr uint64_t kBlocksAhead = 8;
  const Volume& volume = pool_.impl().engine->volume;
  for (uint64_t index = skipped, fetched = skipped; index < skipped + count; ++index) {
    if (on_disk_ && fetched == index) {
      // Most of them are among the changed pages that are held, which takes a look for each.
      std::array<Range, 4 * kBlocksAhead> slots;
      const auto some = std::span(slots).first(std::min(slots.size(), skipped + count - index));
      for (Range& slot : some) slot = {OffsetOf(IdOf(stretch.first + fetched++)), kBlockBytes};
      volume.media.PrefetchAll(some);
    }
    for (; !on_disk_ && fetched < std::min(index + kBlocksAhead, skipped + count); ++fetched) {
      const Range slot{OffsetOf(IdOf(stretch.first + fetched)), kBlockBytes};
      if (volume.geometry.IsInRows(slot)) PrefetchForChange(volume, slot, slot);
    }
    const uint64_t number = stretch.first + index;
    if (number % kBandBlocks == 0) FetchBand(number / kBandBlocks + 1);
    PGL_ASSIGN_OR_RETURN(const MutableBytes block, OpenBlock(transaction, number));
    StoreAs(block.data(), BlockHeader{number, stretch.tag, index == 0 ? stretch.entry_bytes : 0});
    CopyTo(&block[sizeof(BlockHeader)],
           AsBytes(stretch.bytes.substr(index * kBlockBodyBytes, kBlockBodyBytes)));
  }
  return absl::OkStatus();
}

absl::Status Ring::Commit(const Stretch& stretch, uint64_t skipped, uint64_t count) {
  const uint64_t step = blocks_per_commit();
  Transaction transaction(pool_);
  for (uint64_t done = 0; done < count; done += step) {
    PGL_RETURN_IF_ERROR(Write(transaction, stretch, skipped + done, std::min(step, count - done)));
    PGL_RETURN_IF_ERROR(transaction.Commit());
  }
  return absl::OkStatus();
}

absl::Status Ring::CommitMiddle(const Stretch& stretch, uint64_t blocks) {
  return IsLarge(blocks) ? Commit(stretch, 1, blocks - 2) : absl::OkStatus();
}

absl::Status Ring::WriteEnds(Transaction& transaction, const Stretch& stretch, uint64_t blocks) {
  const bool is_large = IsLarge(blocks);
  PGL_RETURN_IF_ERROR(Write(transaction, stretch, 0, is_large ? 1 : blocks));
  if (is_large) PGL_RETURN_IF_ERROR(Write(transaction, stretch, blocks - 1, 1));
  transaction.impl().ChangeAnchor(
      {AnchorChange::Kind::kRaise, kHistoryEndAnchor, stretch.first + blocks});
  return absl::OkStatus();
}

// A commit may be overwriting the block. The read then repairs, which waits for that.
absl::StatusOr<Bytes> Ring::Fetch(uint64_t number, ReadBuffer& buffer) const {
  if (number % kBandBlocks == 0) FetchBand(number / kBandBlocks);
  const absl::StatusOr<ObjectView> object = pool_.Read(IdOf(number), buffer);
  if (absl::IsUnavailable(object.status())) return object.status();
  if (object.ok() && object->type == kBlockType && object->bytes.size() == kBlockObjectBytes) {
    return object->bytes;
  }
  return NotKeptError("a part of the history is damaged beyond repair");
}

absl::StatusOr<BlockHeader> Ring::HeaderAt(uint64_t number) const {
  thread_local ReadBuffer buffer;
  PGL_ASSIGN_OR_RETURN(const Bytes block, Fetch(number, buffer));
  return LoadAs<BlockHeader>(block.data());
}

absl::Status Ring::Read(uint64_t first, uint32_t tag, uint64_t offset, uint64_t length,
                        std::string& out) const {
  ReadBuffer buffer;
  for (const uint64_t end = offset + length; offset < end;) {
    const uint64_t number = first + offset / kBlockBodyBytes;
    PGL_ASSIGN_OR_RETURN(const Bytes block, Fetch(number, buffer));
    const auto header = LoadAs<BlockHeader>(block.data());
    if (header.number != number || header.tag != tag) {
      return NotKeptError("the history no longer reaches back so far");
    }
    const std::string_view part =
        AsText(block).substr(sizeof header + offset % kBlockBodyBytes, end - offset);
    out += part;
    offset += part.size();
  }
  return absl::OkStatus();
}

bool Ring::Has(ObjectId id) const {
  return OffsetOf(id) == pool_.anchor(kHistoryAnchor) || runs_.HasBlock(id);
}

absl::Status Ring::Mend(ObjectId id, uint64_t next) {
  if (!runs_.HasBlock(id)) return capacity_ > 0 ? runs_.Rewrite() : absl::OkStatus();
  Transaction transaction(pool_);
  PGL_ASSIGN_OR_RETURN(const MutableBytes block,
                       transaction.impl().Overwrite(id, kBlockObjectBytes, kBlockType));
  StoreAs(block.data(), BlockHeader{.number = next});
  return transaction.Commit();
}

}  // namespace pangolin::kv
