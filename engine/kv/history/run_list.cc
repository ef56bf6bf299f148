#include "engine/kv/history/run_list.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/pool/pool_impl.h"
#include "engine/tx/transaction_impl.h"
#include "engine/tx/verified_read.h"

namespace pangolin::kv {
namespace {

static_assert(kRunBytes == kChunkBytes && kBlockBytes == sizeof(SlotHeader) + kBlockObjectBytes);

using RunsInUse = uint64_t;  // the list's first field

// What is gone or lost already is left to a sweep.
absl::Status FreeIfOfType(Transaction& transaction, ObjectId id, uint32_t type) {
  ReadBuffer buffer;
  const absl::StatusOr<ObjectView> object = transaction.Read(id, buffer);
  if (object.ok() && object->type != type) return absl::OkStatus();
  const absl::Status status = transaction.Free(id);
  return absl::IsUnavailable(status) ? status : absl::OkStatus();
}

}  // namespace

absl::Status RunList::Load() {
  chunks_.clear();
  sorted_chunks_.clear();
  runs_in_use_ = 0;
  const ObjectId id{pool_.anchor(kHistoryAnchor)};
  if (id == ObjectId::kNull) return absl::OkStatus();
  ReadBuffer buffer;
  const absl::StatusOr<ObjectView> object = pool_.Read(id, buffer);
  if (absl::IsUnavailable(object.status())) return object.status();
  if (!object.ok() || object->type != kRunListType || object->bytes.size() < sizeof(RunsInUse)) {
    return absl::OkStatus();
  }
  const Bytes list = object->bytes.subspan(sizeof(RunsInUse));
  const auto runs_in_use = LoadAs<RunsInUse>(object->bytes.data());
  if (runs_in_use > list.size() / sizeof(uint32_t) || runs_in_use % kRunsPerBand != 0) {
    return absl::OkStatus();
  }
  runs_in_use_ = runs_in_use;
  for (size_t at = 0; at + sizeof(uint32_t) <= list.size(); at += sizeof(uint32_t)) {
    chunks_.push_back(LoadAs<uint32_t>(&list[at]));
  }
  sorted_chunks_ = chunks_;
  std::ranges::sort(sorted_chunks_);
  return absl::OkStatus();
}

bool RunList::HasBlock(ObjectId id) const {
  return std::ranges::binary_search(sorted_chunks_, OffsetOf(id) / kRunBytes);
}

// Also if the allocator has lost the run's entry.
bool RunList::IsMissing(size_t place) const {
  const ObjectId last{(chunks_[place] + uint64_t{1}) * kRunBytes - kBlockBytes};
  const std::optional<Slot> slot = LocateSlot(pool_.impl().engine->volume, last);
  return !slot || slot->range.length != kBlockBytes;
}

bool RunList::is_complete() const {
  return std::count(chunks_.begin(), chunks_.begin() + std::ptrdiff_t(runs_in_use_), 0) == 0;
}

absl::Status RunList::Resize(uint64_t bands, RoomMaker make_room) {
  const absl::Cleanup sort = [&] {
    sorted_chunks_ = chunks_;
    std::ranges::sort(sorted_chunks_);
  };
  if (chunks_.empty() && pool_.anchor(kHistoryAnchor) != 0) PGL_RETURN_IF_ERROR(FreeStrayBlocks());
  FreeSurplus().IgnoreError();  // what is left stays on the list
  uint64_t present = 0;
  for (size_t place = 0; place < runs_in_use_; ++place) present += IsMissing(place) ? 0 : 1;
  const uint64_t needed_bytes =
      (bands * kRunsPerBand - std::min(present, bands * kRunsPerBand)) * kRunBytes;
  const auto no_room = [&, free_bytes = pool_.free_bytes()] {
    return absl::ResourceExhaustedError(absl::StrCat(
        "the pool has no room for the history: that needs ", needed_bytes,
        " more bytes in whole chunks, and ", free_bytes, " are free; keep less, or grow the pool"));
  };
  if (needed_bytes > pool_.free_bytes()) return no_room();

  const uint64_t old_bands = this->bands();
  absl::Status status = bands == old_bands ? absl::OkStatus() : Arrange(bands);
  if (status.ok()) FreeSurplus().IgnoreError();
  if (status.ok()) status = AllocateMissing();
  if (absl::IsResourceExhausted(status) && bands == this->bands()) {
    PGL_RETURN_IF_ERROR(make_room(needed_bytes));
    status = AllocateMissing();
  }
  if (!absl::IsResourceExhausted(status)) return status;
  if (old_bands < this->bands() && Arrange(old_bands).ok()) FreeSurplus().IgnoreError();
  return no_room();
}

// Only after the list has been lost does opening walk the pool.
absl::Status RunList::FreeStrayBlocks() {
  Transaction transaction(pool_);
  const auto free_if_block = [&](ObjectId id, ObjectView object) {
    if (object.type != kBlockType) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(transaction.Free(id));
    return transaction.HasLogRoom() ? absl::OkStatus() : transaction.Commit();
  };
  PGL_RETURN_IF_ERROR(pool_.ForEachObject(free_if_block));
  PGL_RETURN_IF_ERROR(
      FreeIfOfType(transaction, ObjectId{pool_.anchor(kHistoryAnchor)}, kRunListType));
  transaction.SetAnchor(kHistoryAnchor, 0);
  return transaction.Commit();
}

// A band's place is its number modulo their count, so those that stay change places.
absl::Status RunList::Arrange(uint64_t bands) {
  if (bands == 0) return Write(chunks_, 0);
  std::vector<uint32_t> old = chunks_;
  std::vector<uint32_t> arranged(bands * kRunsPerBand);
  const uint64_t newest =
      (std::max<uint64_t>(pool_.anchor(kHistoryEndAnchor), 1) - 1) / kBandBlocks;
  // The product is a whole number of turns of either ring.
  const uint64_t start = newest + bands * this->bands();
  for (uint64_t back = 0; back < std::min(bands, this->bands()); ++back) {
    for (uint64_t run = 0; run < kRunsPerBand; ++run) {
      std::swap(arranged[(start - back) % bands * kRunsPerBand + run],
                old[(start - back) % this->bands() * kRunsPerBand + run]);
    }
  }
  std::ranges::copy_if(old, std::back_inserter(arranged),
                       [](uint32_t chunk) { return chunk != 0; });
  if (arranged.size() < chunks_.size()) arranged.resize(chunks_.size());
  return Write(std::move(arranged), bands * kRunsPerBand);
}

absl::Status RunList::Rewrite() { return Write(chunks_, runs_in_use_); }

// In place if it can be, since the pool may be full.
absl::Status RunList::Write(std::vector<uint32_t> chunks, size_t runs_in_use) {
  Transaction transaction(pool_);
  const uint64_t size_bytes = sizeof(RunsInUse) + chunks.size() * sizeof(uint32_t);
  NewObject list{ObjectId{pool_.anchor(kHistoryAnchor)}};
  if (!chunks_.empty() && chunks.size() == chunks_.size()) {
    list.bytes = transaction.Open(list.id).value_or(MutableBytes());
  }
  if (list.bytes.size() != size_bytes) {
    if (!chunks_.empty()) PGL_RETURN_IF_ERROR(FreeIfOfType(transaction, list.id, kRunListType));
    transaction.AllowLargerSlots();
    PGL_ASSIGN_OR_RETURN(list, transaction.Allocate(size_bytes, kRunListType));
    transaction.SetAnchor(kHistoryAnchor, OffsetOf(list.id));
  }
  StoreAs(list.bytes.data(), RunsInUse{runs_in_use});
  CopyTo(&list.bytes[sizeof(RunsInUse)], std::as_bytes(std::span(chunks)));
  PGL_RETURN_IF_ERROR(transaction.Commit());
  // Watchers read the list without a lock, and a rewrite leaves it as it was.
  if (chunks != chunks_) chunks_ = std::move(chunks);
  if (runs_in_use != runs_in_use_) runs_in_use_ = runs_in_use;
  return absl::OkStatus();
}

absl::Status RunList::ChangeEach(
    absl::FunctionRef<bool(size_t)> is_due,
    absl::FunctionRef<absl::StatusOr<uint32_t>(Transaction&, size_t)> step) {
  Transaction transaction(pool_);
  const ObjectId list{pool_.anchor(kHistoryAnchor)};
  std::vector<std::pair<size_t, uint32_t>> changes;
  const auto commit = [&] {
    PGL_RETURN_IF_ERROR(transaction.Commit());
    for (const auto& [place, chunk] : std::exchange(changes, {})) chunks_[place] = chunk;
    return absl::OkStatus();
  };
  for (size_t place = 0; place < chunks_.size(); ++place) {
    if (!is_due(place)) continue;
    PGL_ASSIGN_OR_RETURN(const uint32_t chunk, step(transaction, place));
    PGL_ASSIGN_OR_RETURN(
        const MutableBytes bytes,
        transaction.AddRange(list, sizeof(RunsInUse) + place * sizeof chunk, sizeof chunk));
    StoreAs(bytes.data(), chunk);
    changes.emplace_back(place, chunk);
    if (!transaction.HasLogRoom()) PGL_RETURN_IF_ERROR(commit());
  }
  return commit();
}

absl::Status RunList::AllocateMissing() {
  // No reader may take a blank for a number that was left out, unless it is still to come.
  const BlockHeader blank{.number = pool_.anchor(kHistoryEndAnchor)};
  const auto allocate_run = [&](Transaction& transaction, size_t) -> absl::StatusOr<uint32_t> {
    PGL_RETURN_IF_ERROR(transaction.impl().BeginRun(kBlockObjectBytes));
    NewObject block;
    for (uint64_t left = kRunBytes / kBlockBytes; left > 0; --left) {
      PGL_ASSIGN_OR_RETURN(block, transaction.Allocate(kBlockObjectBytes, kBlockType));
      StoreAs(block.bytes.data(), blank);
    }
    return OffsetOf(block.id) / kRunBytes;
  };
  return ChangeEach([&](size_t place) { return place < runs_in_use_ && IsMissing(place); },
                    allocate_run);
}

absl::Status RunList::FreeSurplus() {
  const auto free_run = [&](Transaction& transaction, size_t place) -> absl::StatusOr<uint32_t> {
    for (uint64_t at = 0; at < kRunBytes && !IsMissing(place); at += kBlockBytes) {
      PGL_RETURN_IF_ERROR(
          FreeIfOfType(transaction, ObjectId{chunks_[place] * kRunBytes + at}, kBlockType));
    }
    return 0;
  };
  PGL_RETURN_IF_ERROR(ChangeEach(
      [&](size_t place) { return place >= runs_in_use_ && chunks_[place] != 0; }, free_run));
  if (chunks_.empty() || runs_in_use_ > 0) return absl::OkStatus();
  Transaction transaction(pool_);
  PGL_RETURN_IF_ERROR(transaction.Free(ObjectId{pool_.anchor(kHistoryAnchor)}));
  transaction.SetAnchor(kHistoryAnchor, 0);
  PGL_RETURN_IF_ERROR(transaction.Commit());
  chunks_.clear();
  return absl::OkStatus();
}

}  // namespace pangolin::kv
