// Reading an open pool, and its status.
#include <algorithm>
#include <utility>

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/pool/pool_impl.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/read_ahead.h"
#include "engine/tx/verified_read.h"

namespace pangolin {
namespace {

std::string FormatUuid(const Superblock& superblock) {
  const std::string_view bytes = AsText(BytesOf(superblock.uuid));
  const std::string hex = absl::BytesToHexString({bytes.data(), bytes.size()});
  return absl::StrCat(hex.substr(0, 8), "-", hex.substr(8, 4), "-", hex.substr(12, 4), "-",
                      hex.substr(16, 4), "-", hex.substr(20));
}

absl::StatusOr<ObjectView> GetCounting(Engine& engine, ObjectId id, std::optional<Range> range) {
  uint64_t unverified_bytes = 0;
  absl::StatusOr<ObjectView> view =
      engine.direct.Get(id, range, engine.verification, unverified_bytes);
  if (unverified_bytes > 0) engine.unverified_bytes += unverified_bytes;
  return view;
}

// A copy of the live slots of a chunk, made so that they can be used without its locks.
struct LiveSlots {
  std::vector<ObjectId> ids;
  std::vector<std::byte> chunk;
};

absl::StatusOr<LiveSlots> LiveSlotsOf(Engine& engine, ChunkIndex chunk) {
  const ChunkInspection inspection(engine.volume, chunk);
  PGL_RETURN_IF_ERROR(inspection.status());
  const Bytes bytes = inspection.BytesAt(inspection.covered());
  LiveSlots live{.chunk = {bytes.begin(), bytes.end()}};
  inspection.ForEachSlot([&](Range slot, const SlotHeader& header) {
    if (header.state == SlotState::kLive) live.ids.push_back(ObjectId{slot.offset});
  });
  return live;
}

// Has the objects of a claimed run moved elsewhere. Returns whether it is empty.
absl::StatusOr<bool> EmptyRun(Engine& engine, ChunkIndex chunk,
                              absl::FunctionRef<absl::Status(std::span<const ObjectId>)> relocate) {
  PGL_ASSIGN_OR_RETURN(const LiveSlots live, LiveSlotsOf(engine, chunk));
  PGL_RETURN_IF_ERROR(relocate(live.ids));
  return engine.volume.chunks.Get(chunk).live() == 0;
}

}  // namespace

uint64_t Pool::anchor(size_t index) const {
  PGL_CHECK(index < kAnchorCount);
  return impl_->engine->journal.anchor(index);
}

uint64_t Pool::CapacityFor(uint64_t size_bytes) {
  PGL_CHECK(size_bytes <= kMaxSlotObjectBytes);
  return kSlotSizes[SizeClassOf(size_bytes + sizeof(SlotHeader))] - sizeof(SlotHeader);
}

absl::StatusOr<ObjectView> Pool::Read(ObjectId id, ReadBuffer& buffer) {
  absl::StatusOr<ObjectView> view = ReadObject(impl_->engine->volume, id, buffer);
  impl_->engine->mender.Settle();
  if (view.ok() && !impl_->engine->volume.features.checksums) {
    impl_->engine->unverified_bytes += view->bytes.size();
  }
  return view;
}

absl::StatusOr<ObjectView> Pool::Get(ObjectId id) {
  return GetCounting(*impl_->engine, id, std::nullopt);
}

absl::StatusOr<ObjectView> Pool::Get(ObjectId id, uint64_t offset, uint64_t length_bytes) {
  return GetCounting(*impl_->engine, id, Range{offset, length_bytes});
}

std::optional<ObjectView> Pool::TryRead(ObjectId id, ReadBuffer& buffer,
                                        Verification verification) const {
  Engine& engine = *impl_->engine;
  const bool verify = verification == Verification::kEveryAccess;
  const std::optional<ObjectView> view = TryReadObject(engine.volume, id, buffer, verify);
  if (view && !(verify && engine.volume.features.checksums))
    engine.unverified_bytes += view->bytes.size();
  return view;
}

Verification Pool::verification() const { return impl_->engine->verification; }

void Pool::Prefetch(ObjectId id) const {
  const Volume& volume = impl_->engine->volume;
  if (const std::optional<Slot> slot = LocateSlot(volume, id)) volume.media.Prefetch(slot->range);
}

absl::Status Pool::ForEachObject(absl::FunctionRef<absl::Status(ObjectId, ObjectView)> visit) {
  Engine& engine = *impl_->engine;
  const Volume& volume = engine.volume;
  const auto has_objects = [&](ChunkIndex chunk) {
    const ChunkEntry entry = volume.chunks.Get(chunk);
    return entry.is_run() && entry.live() > 0;
  };
  constexpr ChunkIndex kChunksAhead = 64;
  std::optional<ReadAhead> ahead;
  for (ChunkIndex chunk = 0; chunk < volume.geometry.chunk_count(); ++chunk) {
    if (chunk % kChunksAhead == 0) {
      ahead.emplace(volume);
      const ChunkIndex end = std::min(chunk + kChunksAhead, volume.geometry.chunk_count());
      for (ChunkIndex next = chunk; next < end; ++next) {
        if (has_objects(next)) ahead->Add(volume.geometry.ChunkRange(next));
      }
    }
    if (!has_objects(chunk)) continue;
    PGL_ASSIGN_OR_RETURN(const LiveSlots live, LiveSlotsOf(engine, chunk));
    engine.mender.Settle();
    for (const ObjectId id : live.ids) {
      const Bytes slot = Bytes(live.chunk).subspan(OffsetOf(id) % kChunkBytes);
      const auto header = LoadAs<SlotHeader>(slot.data());
      PGL_RETURN_IF_ERROR(visit(id, {header.type, slot.subspan(sizeof header, header.size)}));
    }
  }
  return absl::OkStatus();
}

std::vector<ObjectId> Pool::LostObjects() const {
  const Volume& volume = impl_->engine->volume;
  std::vector<ObjectId> ids;
  for (uint64_t offset : volume.ledger.Lost()) {
    const std::optional<ChunkIndex> chunk = volume.geometry.ChunkAt(offset);
    const ChunkEntry entry = chunk ? volume.chunks.Get(*chunk) : ChunkEntry();
    if (entry.in_extent()) offset = RoundDown(offset, kChunkBytes) - entry.position() * kChunkBytes;
    if (ids.empty() || ids.back() != ObjectId{offset}) ids.push_back(ObjectId{offset});
  }
  return ids;
}

absl::StatusOr<uint64_t> Pool::Compact(
    uint64_t wanted_bytes, absl::FunctionRef<absl::Status(std::span<const ObjectId>)> relocate) {
  Engine& engine = *impl_->engine;
  // What the log has borrowed was free already, and is no gain.
  const Borrower::Recall recall(engine.journal.borrower());
  PGL_RETURN_IF_ERROR(engine.journal.RepayLoans().status());
  // Empty runs come first. They serve only their own size, and writes to them need more log.
  uint64_t gained_bytes = 0;
  for (uint64_t reclaimed = 1; reclaimed > 0 && gained_bytes < wanted_bytes;) {
    PGL_ASSIGN_OR_RETURN(reclaimed, engine.Reclaim());
    gained_bytes += reclaimed * kChunkBytes;
  }
  if (gained_bytes > 0) return gained_bytes;

  absl::Status status;
  const std::vector<ChunkIndex> chunks =
      engine.heap.ClaimSparse(DivideUp(wanted_bytes, kChunkBytes));
  for (const ChunkIndex chunk : chunks) {
    const absl::StatusOr<bool> emptied = EmptyRun(engine, chunk, relocate);
    status = emptied.status();
    if (!status.ok()) break;
    if (*emptied) gained_bytes += kChunkBytes;
  }
  // Only now, or the objects of one chunk would be moved into another that was just emptied.
  for (const ChunkIndex chunk : chunks) engine.heap.Release(chunk);
  PGL_RETURN_IF_ERROR(status);
  return gained_bytes;
}

absl::StatusOr<bool> Pool::Impl::EmptySpareRun(
    absl::FunctionRef<absl::Status(std::span<const ObjectId>)> relocate) const {
  // Else its objects could move into an empty run, which would gain nothing.
  for (size_t reclaimed = 1; reclaimed > 0;) {
    PGL_ASSIGN_OR_RETURN(reclaimed, engine->Reclaim());
  }
  const std::optional<ChunkIndex> chunk = engine->heap.ClaimSpare();
  if (!chunk) return false;
  absl::StatusOr<bool> emptied = EmptyRun(*engine, *chunk, relocate);
  engine->heap.Release(*chunk);
  return emptied;
}

uint64_t Pool::free_bytes() const {
  const Volume& volume = impl_->engine->volume;
  // In this order, or growth in between could leave more allocated than there is.
  const uint64_t allocated_bytes = volume.chunks.allocated_bytes();
  return volume.geometry.chunk_count() * kChunkBytes - allocated_bytes;
}

absl::Status Pool::Writable() const { return impl_->engine->volume.ledger.Writable(); }

PoolStatus Pool::GetStatus() const {
  const Volume& volume = impl_->engine->volume;
  PoolStatus status{.durability = volume.media.durability(),
                    .recovery = impl_->recovery,
                    .scrub = impl_->scrubber->progress(),
                    .last_scrub_unix_millis = impl_->engine->last_scrub_unix_millis,
                    .bad_block_list = impl_->bad_block_list,
                    .unsafe_shutdown_count = impl_->unsafe_shutdown_count,
                    .uuid = FormatUuid(volume.superblock),
                    .format_version = impl_->format_version,
                    .format = FormatOf(volume.superblock),
                    .verification = verification()};
  const uint64_t at_last_scrub = impl_->engine->unverified_bytes_at_last_scrub;
  status.unverified_bytes = impl_->engine->unverified_bytes;
  status.unverified_bytes_since_scrub = status.unverified_bytes - at_last_scrub;
  status.borrowed_log_bytes = impl_->engine->journal.borrower().chunks_held() * kChunkBytes;
  if (const Backlog* backlog = volume.media.backlog()) status.unwritten_bytes = backlog->bytes();
  status.file_system_warning = impl_->file_system_warning;
  volume.ledger.Report(status);
  if (impl_->engine->journal.is_held_up() && status.health != Health::kReadOnly) {
    status.health = std::max(status.health, Health::kDegraded);
    absl::StrAppend(&status.health_detail, status.health_detail.empty() ? "" : "; ",
                    "a checkpoint waits for the device, so writes fail once the log is full");
  }

  const std::scoped_lock lock(impl_->publishing);
  if (impl_->contents_health != Health::kOk && impl_->contents_health >= status.health) {
    status.health_detail = impl_->contents_health == status.health
                               ? absl::StrCat(status.health_detail, "; ", impl_->contents_detail)
                               : impl_->contents_detail;
    status.health = impl_->contents_health;
  }
  status.zones = volume.geometry.zones().size();
  Space& space = status.space;
  const uint64_t data_bytes = volume.geometry.chunk_count() * kChunkBytes;
  space.pool_bytes = impl_->pool_bytes;
  space.free_bytes = free_bytes();
  space.used_bytes = data_bytes - space.free_bytes;
  space.row_bytes = std::ranges::min(volume.geometry.zones(), {}, &Zone::row_bytes).row_bytes;
  for (const Zone& zone : volume.geometry.zones()) space.parity_bytes += zone.row_bytes;
  space.metadata_bytes = space.pool_bytes - data_bytes - space.parity_bytes;
  return status;
}

void Pool::Impl::ReportContents(Health health, std::string detail) {
  const std::scoped_lock lock(publishing);
  contents_health = health;
  contents_detail = std::move(detail);
}

absl::Status Pool::GiveUpUnreadable() { return impl_->engine->mender.GiveUpUnreadable(); }

std::vector<FaultEvent> Pool::ListEvents(size_t limit) const {
  return impl_->engine->volume.ledger.Events(limit);
}

void Pool::SetDescriber(std::function<void(ObjectView, FaultEvent&)> describer) {
  impl_->engine->volume.SetDescriber(std::move(describer));
}

absl::StatusOr<ScrubProgress> Pool::Scrub(ScrubObserver observer) {
  return impl_->scrubber->Scrub(observer);
}

}  // namespace pangolin
