#include "engine/tx/transaction_impl.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/device.h"
#include "engine/tx/prefetch.h"
#include "engine/tx/verified_read.h"

namespace pangolin {
namespace {

static_assert(kMaxSlotObjectBytes == kMaxSlotBytes - sizeof(SlotHeader));
static_assert(kAnchors == kAnchorCount);

absl::Status AlreadyFreed() {
  return absl::NotFoundError("the object has been freed in this transaction");
}

absl::Status PoolFull() { return absl::ResourceExhaustedError("the pool is full"); }

}  // namespace

class TransactionImpl::Publisher : public CommitHooks {
 public:
  Publisher(TransactionImpl& transaction, absl::FunctionRef<void()> before,
            absl::FunctionRef<void()> after)
      : transaction_(transaction), before_(before), after_(after) {}

  void BeforePublish() override { before_(); }

  void AfterPublish() override {
    if (transaction_.engine_.conflicts) transaction_.engine_.conflicts->ReleaseAll(&transaction_);
    after_();
    Volume& volume = transaction_.volume_;
    Heap& heap = transaction_.engine_.heap;
    if (!transaction_.freed_.empty()) heap.NoteFreed(transaction_.freed_);
    if (volume.ledger.any_suspect()) {
      // The chunk's list of what is lost is drawn up anew once the locks are dropped.
      for (const SlotBuffer& buffer : transaction_.buffers_.all()) {
        const uint64_t offset = buffer.slot().range.offset;
        if (volume.ledger.IsSuspect(offset))
          volume.ledger.NoteSpoiled(RoundDown(offset, kChunkBytes));
      }
    }
    for (const Slot& slot : transaction_.deferred_) {
      volume.ledger.NoteSpoiled(RoundDown(slot.range.offset, kChunkBytes));
    }
    for (const auto& [id, extent] : transaction_.extents_) {
      if (!extent.freed() || extent.is_new()) continue;
      heap.NoteDeadExtent(extent.first_chunk(), extent.object().shape.chunks());
      volume.ledger.SetLost(extent.object().shape.whole(), {});
    }
  }

 private:
  TransactionImpl& transaction_;
  absl::FunctionRef<void()> before_;
  absl::FunctionRef<void()> after_;
};

absl::Status TransactionImpl::Reclaiming(absl::FunctionRef<bool()> take) {
  while (!take()) {
    slots_.ReleaseUnused();
    PGL_ASSIGN_OR_RETURN(const size_t reclaimed, engine_.Reclaim());
    // Claims have been recalled, and another thread may have reclaimed while this one waited.
    if (reclaimed > 0) continue;
    if (take()) break;
    if (volume_.ledger.any_unreadable()) PGL_RETURN_IF_ERROR(DeviceAnswers(volume_));
    return PoolFull();
  }
  return absl::OkStatus();
}

absl::StatusOr<Slot> TransactionImpl::TakeSlot(uint32_t size_class, bool may_take_free_chunk) {
  std::optional<Slot> slot = slots_.Take(size_class, may_take_free_chunk);
  if (slot) return *slot;
  const absl::Status status =
      may_take_free_chunk
          ? Reclaiming([&] { return (slot = slots_.Take(size_class, true)).has_value(); })
          : PoolFull();
  if (absl::IsResourceExhausted(status) && allow_larger_slots_) {
    while (!slot && ++size_class < kSizeClasses) slot = slots_.Take(size_class, false);
  }
  if (!slot) return status;
  return *slot;
}

SlotBuffer& TransactionImpl::Keep(const SlotBuffer& buffer, uint64_t changed_bytes) {
  log_bytes_ += 2 * (LogEntry::kHeaderBytes + changed_bytes) + LogEntry::kWordEntryBytes;
  return buffers_.Add(buffer);
}

absl::StatusOr<NewObject> TransactionImpl::AllocateSlot(uint32_t size_class, uint32_t size,
                                                        uint32_t type, bool may_take_free_chunk) {
  for (;;) {
    PGL_ASSIGN_OR_RETURN(const Slot slot, TakeSlot(size_class, may_take_free_chunk));
    // A large slot that is fresh is neither read nor written through the cache.
    const bool streamed = slot.fresh && slot.range.length >= kPageBytes;
    PrefetchForChange(volume_, {slot.range.offset, streamed ? 0 : slot.range.length}, slot.range);
    std::byte* before = nullptr;
    if (!slot.fresh) {
      // Parity changes by the difference from the dead bytes, so they must be verified too. A
      // slot that cannot be is passed over; it comes back once it has been resealed.
      before = arena_.Allocate(slot.range.length);
      const absl::Status read = ReadSlot(volume_, slot.range.offset, {before, slot.range.length});
      if (absl::IsUnavailable(read)) return read;
      if (!read.ok() || LoadAs<SlotHeader>(before).state != SlotState::kDead) continue;
    }
    const SlotBuffer& buffer =
        Keep(SlotBuffer::ForNew(arena_, slot, before, size, type), slot.range.length);
    return NewObject{ObjectId{slot.range.offset}, buffer.bytes()};
  }
}

absl::StatusOr<NewObject> TransactionImpl::AllocateExtent(uint64_t size, uint32_t type) {
  if (size > kMaxZoneChunks * kChunkBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat("no zone can hold an object of ", size, " bytes"));
  }
  const auto chunks = static_cast<uint32_t>(ExtentShape::ChunksFor(size));
  std::optional<ChunkIndex> first;
  PGL_RETURN_IF_ERROR(
      Reclaiming([&] { return (first = engine_.heap.ClaimExtent(chunks)).has_value(); }));
  const ObjectId id{volume_.geometry.ChunkRange(first.value_or(0)).offset};
  const LargeObject object{ExtentShape(OffsetOf(id), chunks), size, type};
  ExtentBuffer& extent = extents_.try_emplace(id, volume_, arena_, object, true).first->second;
  const absl::StatusOr<MutableBytes> bytes = extent.Open({0, size});
  if (!bytes.ok()) {
    extent.Free();
    return bytes.status();
  }
  log_bytes_ += 2 * object.shape.whole().length;
  return NewObject{id, *bytes};
}

absl::StatusOr<NewObject> TransactionImpl::Allocate(uint64_t size, uint32_t type) {
  if (size > kMaxSlotObjectBytes) return AllocateExtent(size, type);
  return AllocateSlot(SizeClassOf(size + sizeof(SlotHeader)), size, type, true);
}

absl::Status TransactionImpl::BeginRun(uint64_t size) {
  return Reclaiming([&] { return slots_.BeginRun(SizeClassOf(size + sizeof(SlotHeader))); });
}

absl::Status TransactionImpl::ReadResealing(const Slot& slot, MutableBytes whole) {
  absl::Status read = ReadSlot(volume_, slot.range.offset, whole);
  if (!absl::IsDataLoss(read)) return read;
  PGL_RETURN_IF_ERROR(engine_.mender.ResealLost(slot.chunk, slot.range));
  return ReadSlot(volume_, slot.range.offset, whole);
}

absl::StatusOr<MutableBytes> TransactionImpl::Overwrite(ObjectId id, uint32_t size, uint32_t type) {
  const std::optional<Slot> slot = LocateSlot(volume_, id);
  if (!slot || Touches(id) || slot->range.length < size + sizeof(SlotHeader)) {
    return absl::NotFoundError("there is no such slot to overwrite");
  }
  PGL_RETURN_IF_ERROR(ClaimObject(id));
  const MutableBytes before(arena_.Allocate(slot->range.length), slot->range.length);
  PGL_RETURN_IF_ERROR(ReadResealing(*slot, before));
  const auto header = LoadAs<SlotHeader>(before.data());
  if (header.state != SlotState::kLost &&
      (header.state != SlotState::kLive || header.type != type || header.size != size)) {
    return absl::NotFoundError("the slot holds another object");
  }
  SlotBuffer& buffer = Keep(SlotBuffer::ForExisting(arena_, *slot, before.data()), before.size());
  buffer.Reshape(size, type);
  return buffer.bytes();
}

absl::Status TransactionImpl::FreeSlot(const Slot& slot) {
  const uint64_t offset = slot.range.offset;
  PrefetchForChange(volume_, {offset, sizeof(SlotHeader)}, {offset, sizeof(SlotHeader)});
  SlotHeader header{};
  if (!volume_.media.Read(offset, MutableBytesOf(header)) ||
      !volume_.sums.HeaderHolds(slot.range, header) || volume_.ledger.IsSuspect(offset)) {
    std::vector<std::byte> whole(slot.range.length);
    const absl::Status read = ReadResealing(slot, whole);
    if (IsUnreadable(read)) return DeferFree(slot, read);
    PGL_RETURN_IF_ERROR(read);
    header = LoadAs<SlotHeader>(whole.data());
  }
  if (header.state != SlotState::kLost) PGL_RETURN_IF_ERROR(RequireLive(offset, header));
  std::byte* before = arena_.Allocate(sizeof header);
  StoreAs(before, header);
  Keep(SlotBuffer::ForFree(arena_, slot, before), sizeof header);
  return absl::OkStatus();
}

// The slot's header cannot be changed, and its page must be kept for the others on it. So the
// ledger says that the slot is dead, until the page comes back or nothing on it is wanted.
absl::Status TransactionImpl::DeferFree(const Slot& slot, const absl::Status& unreadable) {
  {
    const ChunkInspection inspection(volume_, slot.chunk);
    PGL_RETURN_IF_ERROR(inspection.status());
    const Range header{slot.range.offset, sizeof(SlotHeader)};
    const bool is_live =
        inspection.IsBroken(slot.range)
            ? std::ranges::binary_search(inspection.lost(), slot.range.offset)
            : inspection.covered().Contains(header.offset) &&
                  LoadAs<SlotHeader>(inspection.BytesAt(header).data()).state != SlotState::kDead;
    if (!is_live) return absl::NotFoundError("the object has been freed already");
  }
  if (!volume_.ledger.ReserveDeferral()) {
    return absl::UnavailableError(absl::StrCat(
        unreadable.message(), ". No more than ", LedgerPage::kMaxDeferred,
        " objects can be freed unread; if the pages are gone for good, accept the loss"));
  }
  deferred_.push_back(slot);
  log_bytes_ += 2 * LogEntry::kWordEntryBytes;
  return absl::OkStatus();
}

bool TransactionImpl::HasDeferred(ObjectId id) const {
  return std::ranges::any_of(deferred_,
                             [id](const Slot& slot) { return slot.range.offset == OffsetOf(id); });
}

absl::Status TransactionImpl::Free(ObjectId id) {
  if (SlotBuffer* own = buffers_.Find(id)) {
    if (own->freed()) return AlreadyFreed();
    own->Free();
    return absl::OkStatus();
  }
  if (HasDeferred(id)) return AlreadyFreed();
  PGL_RETURN_IF_ERROR(ClaimObject(id));
  if (const std::optional<Slot> slot = LocateSlot(volume_, id)) return FreeSlot(*slot);
  if (!extents_.contains(id)) {
    PGL_ASSIGN_OR_RETURN(const ExtentShape shape, LocateExtent(volume_, id));
    const ChunkIndex first = volume_.geometry.ZoneAt(OffsetOf(id)).ChunkOf(OffsetOf(id));
    for (uint32_t i = 0; i < shape.chunks(); ++i) {
      if (volume_.chunks.Get(first + i) != ChunkEntry::Extent(i, shape.chunks())) {
        return absl::DataLossError("the allocator's entries for the object contradict each other");
      }
    }
    extents_.try_emplace(id, volume_, arena_, LargeObject{shape}, false);
  }
  ExtentBuffer& extent = extents_.at(id);
  if (extent.freed()) return AlreadyFreed();
  extent.Free();
  log_bytes_ += extent.object().shape.chunks() * LogEntry::kWordEntryBytes;
  return absl::OkStatus();
}

absl::StatusOr<SlotBuffer*> TransactionImpl::OpenSlot(ObjectId id, std::optional<Range> range) {
  if (SlotBuffer* own = buffers_.Find(id)) {
    if (own->freed()) return AlreadyFreed();
    return own;
  }
  if (HasDeferred(id)) return AlreadyFreed();
  PGL_RETURN_IF_ERROR(ClaimObject(id));
  const std::optional<Slot> slot = LocateSlot(volume_, id);
  if (!slot) return nullptr;
  const Range likely = range.value_or(Range{0, kLikelyChangeBytes});
  const uint64_t first = OffsetOf(id) + sizeof(SlotHeader) + likely.offset;
  PrefetchForChange(volume_, slot->range, slot->range.Intersect({first, likely.length}));
  std::byte* before = arena_.Allocate(slot->range.length);
  PGL_RETURN_IF_ERROR(ReadSlot(volume_, OffsetOf(id), {before, slot->range.length}));
  PGL_RETURN_IF_ERROR(RequireLive(OffsetOf(id), LoadAs<SlotHeader>(before)));
  return &Keep(SlotBuffer::ForExisting(arena_, *slot, before), slot->range.length);
}

std::optional<ObjectView> TransactionImpl::TryOpen(ObjectId id) {
  if (Touches(id)) return Peek(id);
  const std::optional<Slot> slot = LocateSlot(volume_, id);
  if (!slot || !ClaimObject(id).ok()) return std::nullopt;
  PrefetchForChange(volume_, slot->range,
                    slot->range.Intersect({OffsetOf(id), kLikelyChangeBytes}));
  const MutableBytes before(arena_.Allocate(slot->range.length), slot->range.length);
  if (!TryReadSlot(volume_, slot->range, before, true)) return std::nullopt;
  const SlotBuffer& buffer =
      Keep(SlotBuffer::ForExisting(arena_, *slot, before.data()), before.size());
  return ObjectView{buffer.type(), buffer.bytes()};
}

absl::StatusOr<ExtentBuffer*> TransactionImpl::OpenExtent(ObjectId id) {
  if (!extents_.contains(id)) {
    PGL_ASSIGN_OR_RETURN(const LargeObject object, ReadExtentHead(volume_, id));
    extents_.try_emplace(id, volume_, arena_, object, false);
  }
  ExtentBuffer& extent = extents_.at(id);
  if (extent.freed()) return AlreadyFreed();
  return &extent;
}

absl::StatusOr<MutableBytes> TransactionImpl::Open(ObjectId id, std::optional<Range> range) {
  PGL_ASSIGN_OR_RETURN(const SlotBuffer* buffer, OpenSlot(id, range));
  ExtentBuffer* extent = nullptr;
  if (buffer == nullptr) {
    PGL_ASSIGN_OR_RETURN(extent, OpenExtent(id));
  }
  const uint64_t size = buffer != nullptr ? buffer->bytes().size() : extent->object().size;
  PGL_ASSIGN_OR_RETURN(const Range wanted, RangeWithin(size, range));
  if (buffer != nullptr) return buffer->bytes().subspan(wanted.offset, wanted.length);
  log_bytes_ += 2 * PagesOf(wanted).length;
  return extent->Open(wanted);
}

absl::StatusOr<MutableBytes> TransactionImpl::Reshape(ObjectId id, uint64_t size, uint32_t type) {
  PGL_ASSIGN_OR_RETURN(SlotBuffer * buffer, OpenSlot(id));
  if (buffer == nullptr) PGL_RETURN_IF_ERROR(OpenExtent(id).status());
  if (buffer == nullptr || size > buffer->slot().range.length - sizeof(SlotHeader)) {
    return absl::OutOfRangeError(
        absl::StrCat("the object has no slot that holds ", size, " bytes"));
  }
  buffer->Reshape(size, type);
  return buffer->bytes();
}

absl::StatusOr<ObjectId> TransactionImpl::Move(ObjectId id) {
  PGL_ASSIGN_OR_RETURN(const SlotBuffer* buffer, OpenSlot(id));
  if (buffer == nullptr) {
    PGL_RETURN_IF_ERROR(OpenExtent(id).status());
    return absl::InvalidArgumentError("only an object in a slot can be moved");
  }
  const Bytes bytes = buffer->bytes();
  const uint32_t size_class = SizeClassOf(buffer->slot().range.length);
  PGL_ASSIGN_OR_RETURN(const NewObject moved,
                       AllocateSlot(size_class, bytes.size(), buffer->type(), false));
  CopyTo(moved.bytes.data(), bytes);
  PGL_RETURN_IF_ERROR(Free(id));
  return moved.id;
}

std::optional<ObjectView> TransactionImpl::Peek(ObjectId id) const {
  const SlotBuffer* own = buffers_.Find(id);
  if (own == nullptr || own->freed()) return std::nullopt;
  return ObjectView{own->type(), own->bytes()};
}

absl::StatusOr<ObjectView> TransactionImpl::Get(ObjectId id, std::optional<Range> range) {
  if (const SlotBuffer* own = buffers_.Find(id)) {
    if (own->freed()) return AlreadyFreed();
    PGL_ASSIGN_OR_RETURN(const Range wanted, RangeWithin(own->bytes().size(), range));
    return ObjectView{own->type(), own->bytes().subspan(wanted.offset, wanted.length)};
  }
  if (!extents_.empty() && extents_.contains(id)) {
    PGL_ASSIGN_OR_RETURN(ExtentBuffer * extent, OpenExtent(id));
    PGL_ASSIGN_OR_RETURN(const Range wanted, RangeWithin(extent->object().size, range));
    if (extent->HasOpened(wanted)) {
      PGL_ASSIGN_OR_RETURN(const Bytes bytes, extent->Open(wanted));
      return ObjectView{extent->object().type, bytes};
    }
  }
  return engine_.direct.Get(id, range, engine_.verification, unverified_bytes_);
}

absl::StatusOr<ObjectView> TransactionImpl::Read(ObjectId id, ReadBuffer& buffer) {
  if (const SlotBuffer* own = buffers_.Find(id)) {
    if (own->freed()) return AlreadyFreed();
    return ObjectView{own->type(), own->bytes()};
  }
  if (!extents_.contains(id)) return ReadObject(volume_, id, buffer);
  PGL_ASSIGN_OR_RETURN(ExtentBuffer * extent, OpenExtent(id));
  PGL_ASSIGN_OR_RETURN(const Bytes bytes, extent->Open({0, extent->object().size}));
  return ObjectView{extent->object().type, bytes};
}

uint64_t TransactionImpl::anchor(size_t index) const {
  PGL_CHECK(index < kAnchorCount);
  const uint64_t committed = engine_.journal.anchor(index);
  const bool changed_here = (changes_.anchors_set >> index & 1) != 0;
  return changed_here ? changes_.anchors[index].AppliedTo(committed) : committed;
}

void TransactionImpl::ChangeAnchor(const AnchorChange& change) {
  PGL_CHECK(change.index < kAnchorCount);
  AnchorChange& own = changes_.anchors[change.index];
  if ((changes_.anchors_set >> change.index & 1) == 0 || change.kind == AnchorChange::Kind::kSet) {
    own = change;
  } else {
    PGL_CHECK(own.kind == AnchorChange::Kind::kSet || own.kind == change.kind);
    own.operand = change.AppliedTo(own.operand);
  }
  changes_.anchors_set |= 1U << change.index;
}

absl::Status TransactionImpl::SealAndCommit(CommitHooks& hooks) {
  if (nested_open_ > 0 || nested_aborted_)
    return absl::AbortedError("a nested transaction did not commit");
  bool intact = true;
  for (SlotBuffer& buffer : buffers_.all()) {
    intact &= buffer.Seal(volume_.sums, changes_);
    if (buffer.freed()) freed_.push_back({buffer.slot().chunk, buffer.slot().index()});
  }
  for (auto& [id, extent] : extents_) intact &= extent.Seal(changes_);
  for (const Slot& slot : deferred_) {
    changes_.deferrals.push_back({slot.range.offset, true});
    changes_.chunk_edits.push_back({.chunk = slot.chunk,
                                    .slot_bytes = static_cast<uint32_t>(slot.range.length),
                                    .live_change = -1});
  }
  if (!intact) {
    return absl::InternalError(
        "a write ran past the edge of a micro-buffer; nothing was committed");
  }
  if (changes_.empty()) return absl::OkStatus();

  const size_t pieces = committer_.Plan(changes_);
  if (pieces == 0) return committer_.Commit(hooks);
  // Recovery allows for one such record a lane.
  PGL_RETURN_IF_ERROR(engine_.ReleaseAfterCheckpoint({}));
  std::vector<OverflowPiece> overflow;
  const absl::Status claimed =
      Reclaiming([&] { return !(overflow = engine_.heap.ClaimOverflow(pieces)).empty(); });
  if (absl::IsResourceExhausted(claimed)) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the pool is too full for so large a transaction: its log record needs ",
                     2 * pieces * kChunkBytes, " free bytes, and smaller transactions need none"));
  }
  PGL_RETURN_IF_ERROR(claimed);
  absl::Status status = committer_.Commit(hooks, overflow);
  if (status.ok()) {
    engine_.ReleaseAfterCheckpoint(overflow).IgnoreError();  // it has committed all the same
    return status;
  }
  for (const OverflowPiece& piece : overflow) {
    for (const ChunkIndex chunk : piece.chunks) engine_.heap.Release(chunk);
  }
  return status;
}

absl::Status TransactionImpl::Commit(absl::FunctionRef<void()> before,
                                     absl::FunctionRef<void()> after) {
  Publisher publisher(*this, before, after);
  absl::Status status = SealAndCommit(publisher);
  if (status.ok() && !changes_.empty() && engine_.on_commit) engine_.on_commit();
  Finish(status.ok());
  return status;
}

void TransactionImpl::Finish(bool committed) {
  slots_.Finish(committed);
  for (const auto& [id, extent] : extents_) {
    if (!extent.is_new()) continue;
    for (uint32_t i = 0; i < extent.object().shape.chunks(); ++i) {
      engine_.heap.Release(extent.first_chunk() + i);
    }
  }
  extents_.clear();
  buffers_.Clear();
  if (engine_.conflicts) engine_.conflicts->ReleaseAll(this);
  if (unverified_bytes_ > 0) engine_.unverified_bytes += std::exchange(unverified_bytes_, 0);
  nested_aborted_ = false;
  changes_.Clear();
  freed_.clear();
  if (!deferred_.empty()) volume_.ledger.ReleaseDeferrals(std::exchange(deferred_, {}).size());
  arena_.Reset();
  log_bytes_ = 0;
  allow_larger_slots_ = false;
  engine_.mender.Settle();
}

}  // namespace pangolin
