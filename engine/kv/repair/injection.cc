// Finds where in the pool a fault drill's target lies.
#include <algorithm>
#include <random>

#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/store_impl.h"

namespace pangolin {
namespace {

// The first byte of the value, or of the record if the value is empty.
absl::StatusOr<uint64_t> ValueOffset(Pool& pool, kv::Reader& reader, kv::Cell cell) {
  PGL_ASSIGN_OR_RETURN(const kv::RecordView record, reader.Record(cell.link, cell.key));
  const bool in_piece = record.header.piece_count > 0;
  PGL_ASSIGN_OR_RETURN(const FaultSite site,
                       pool.SiteOf(in_piece ? record.piece(0) : cell.link.id()));
  if (record.header.value_bytes == 0) return site.offset;
  return site.offset + (in_piece ? sizeof(kv::PieceHeader) : sizeof(kv::RecordHeader)) +
         cell.key.size();
}

absl::StatusOr<uint64_t> OffsetOfKey(Pool& pool, kv::Reader& reader, std::string_view key) {
  PGL_ASSIGN_OR_RETURN(const kv::Link link, reader.Find(key));
  if (!link) return absl::NotFoundError("there is no such key");
  return ValueOffset(pool, reader, {key, link});
}

absl::StatusOr<uint64_t> RandomOffset(Pool& pool, kv::Reader& reader, Region region,
                                      uint64_t seed) {
  std::mt19937_64 random(seed);
  PGL_ASSIGN_OR_RETURN(ObjectId id, reader.Root());
  if (id == ObjectId::kNull) return absl::FailedPreconditionError("the store has no keys");
  for (std::optional<int> level;;) {
    PGL_ASSIGN_OR_RETURN(const kv::NodeView node, reader.Node(id, level));
    if (region == Region::kIndex && (node.level() == 0 || random() % 8 == 0)) {
      PGL_ASSIGN_OR_RETURN(const FaultSite site, pool.SiteOf(id));
      return site.offset + random() % node.bytes().size();
    }
    const kv::Cell cell = node.cell(random() % node.count());
    if (node.level() == 0) return ValueOffset(pool, reader, cell);
    id = cell.link.id();
    level = node.level() - 1;
  }
}

}  // namespace

absl::StatusOr<FaultSite> Store::InjectFault(const Injection& injection) {
  const uint64_t seed = injection.seed != 0 ? injection.seed : std::random_device()();
  const auto* key = std::get_if<std::string>(&injection.target);
  const auto* region = std::get_if<Region>(&injection.target);
  FaultSite site{.length_bytes = injection.length_bytes};
  if (site.length_bytes == 0) site.length_bytes = injection.kind == FaultKind::kScribble ? 8 : 1;

  if (key == nullptr && region == nullptr) {
    site.offset = std::get<uint64_t>(injection.target);
    return pool().InjectFault(injection.kind, site, seed);
  }
  if (key != nullptr || *region == Region::kIndex || *region == Region::kValue) {
    PGL_RETURN_IF_ERROR(kv::Read(impl_->committed, [&](kv::Reader& reader) {
      PGL_ASSIGN_OR_RETURN(site.offset, key != nullptr
                                            ? OffsetOfKey(pool(), reader, *key)
                                            : RandomOffset(pool(), reader, *region, seed));
      return absl::OkStatus();
    }));
  } else {
    PGL_ASSIGN_OR_RETURN(const FaultSite picked, pool().PickSite(*region, seed));
    site.offset = picked.offset;
  }
  // So that a length of one page takes one page, wherever in it the target lies.
  if (injection.kind == FaultKind::kMediaError) site.offset = RoundDown(site.offset, kPageBytes);
  site.length_bytes =
      std::min(site.length_bytes, pool().GetStatus().space.pool_bytes - site.offset);
  return pool().InjectFault(injection.kind, site, seed);
}

}  // namespace pangolin
