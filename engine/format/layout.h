// The structs that lie in a pool. docs/format.md describes them; changing one changes the format.
#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "engine/base/bytes.h"

namespace pangolin {

static_assert(std::endian::native == std::endian::little);

inline constexpr uint32_t kFormatVersion = 2;
// Every pool of an older format is a valid one of the newest, but for its superblocks.
inline constexpr uint32_t kOldestFormatVersion = 1;
inline constexpr uint64_t kChunkBytes = 64 * kKiB;
inline constexpr uint64_t kPagesPerChunk = kChunkBytes / kPageBytes;
inline constexpr uint64_t kMaxZoneChunks = 16 * kGiB / kChunkBytes;
inline constexpr uint32_t kMaxZones = 960;
inline constexpr uint32_t kDefaultRows = 100;
inline constexpr uint32_t kMinRows = 4;
inline constexpr uint32_t kMaxRows = 1024;
inline constexpr uint64_t kMinLogBytes = 256 * kKiB;
inline constexpr uint64_t kMaxLogBytes = 64 * kMiB;

// Where things lie in each copy of the first zone's metadata.
inline constexpr uint64_t kCheckpointOffset = 1 * kPageBytes;  // two pages
inline constexpr uint64_t kLedgerOffset = 3 * kPageBytes;      // two pages
inline constexpr uint64_t kLogOffset = 5 * kPageBytes;

using Magic = std::array<char, 8>;
inline constexpr Magic kPoolMagic = {'P', 'A', 'N', 'G', 'O', 'L', 'I', 'N'};
// Marks a device whose creation has begun, which may therefore be overwritten.
inline constexpr Magic kCreatingMagic = {'P', 'G', 'L', '-', 'I', 'N', 'I', 'T'};

inline constexpr uint32_t kProtectionFull = 4;  // 0 to 3 are none, ml, mlp and mlpc
inline constexpr uint32_t kChecksumCrc32c = 1;
inline constexpr uint32_t kChecksumAdler32 = 2;

// Changes only in an upgrade. Every format keeps `magic`, `format_version` and `checksum` where
// they are.
struct Superblock {
  Magic magic;
  uint32_t format_version;
  uint32_t checksum;           // over the page, with this field zero
  uint64_t required_features;  // a reader refuses a pool with a bit that it does not know
  uint64_t optional_features;
  std::array<uint8_t, 16> uuid;
  uint64_t seed;  // of every other checksum; never shown, so a stored value cannot forge one
  uint64_t mirror_offset;
  uint64_t log_bytes;
  uint32_t first_zone_chunks;
  uint32_t rows;
  uint32_t parity_rows;
  uint32_t protection;
  uint32_t checksum_kind;
  std::array<std::byte, 4004> reserved;
};
static_assert(sizeof(Superblock) == kPageBytes && offsetof(Superblock, checksum_kind) == 88);

// Starts each of the four pages that hold a checkpoint or a ledger.
struct RecordFrame {
  uint32_t checksum;  // over the rest of the page
  uint32_t reserved;
  uint64_t sequence;
};
static_assert(sizeof(RecordFrame) == 16);

inline constexpr size_t kAnchorCount = 16;

// Two ranges of free chunks in one zone, which hold the two copies of an epoch's log.
struct LogLoan {
  uint32_t first_chunk;
  uint32_t distance_chunks;  // from the first range to the second
  uint32_t chunks;           // in each; 0 if the epoch's records lie in the pool's own log

  [[nodiscard]] std::array<uint32_t, 2> first_chunks() const {
    return {first_chunk, first_chunk + distance_chunks};
  }
  bool operator==(const LogLoan&) const = default;
};
inline constexpr uint64_t kMaxLoanBytes = 256 * kMiB;  // of each range
inline constexpr uint64_t kMaxEpochs = 4;

struct CheckpointPage {
  // Only the log records of so many epochs count, from `epoch` on.
  [[nodiscard]] uint64_t epoch_count() const { return uint64_t{2} + extra_epochs; }

  RecordFrame frame;
  uint64_t epoch;
  uint64_t pool_bytes;
  uint64_t replication_epoch;
  uint32_t clean_shutdown;
  uint32_t zone_count;
  std::array<uint64_t, kAnchorCount> anchors;
  uint32_t extra_epochs;
  std::array<LogLoan, kMaxEpochs> loans;  // for each epoch
  std::array<std::byte, 28> reserved;
  std::array<uint32_t, kMaxZones> zone_chunks;
};
static_assert(sizeof(CheckpointPage) == kPageBytes && offsetof(CheckpointPage, zone_chunks) == 256);

struct LedgerPage {
  static constexpr uint32_t kScrubWanted = 1;
  static constexpr uint32_t kMoreLost = 2;  // `units` could not hold them all
  static constexpr uint32_t kShutdownCountKnown = 4;
  static constexpr size_t kMaxDeferred = 352;

  RecordFrame frame;
  uint64_t media_errors;
  uint64_t checksum_errors;
  uint64_t parity_errors;
  uint64_t repaired;
  uint64_t unrepairable;
  uint64_t scrub_cursor;
  uint64_t unsafe_shutdown_count;
  uint32_t flags;
  uint16_t mending_count;
  uint16_t lost_count;
  uint16_t deferred_count;
  std::array<std::byte, 46> reserved;
  std::array<uint64_t, 112> mending;  // pages that a repair may have cleared
  // From the front, slots and segments beyond repair. From the back, deferred frees: slots that
  // were freed while they could not be read, and are dead whatever their headers say.
  std::array<uint64_t, 384> units;
};
static_assert(sizeof(LedgerPage) == kPageBytes && offsetof(LedgerPage, mending) == 128);

struct TableEntry {
  uint64_t packed;  // a ChunkEntry
  uint64_t check;
};
static_assert(sizeof(TableEntry) == 16);
inline constexpr uint64_t kEntriesPerTablePage = kPageBytes / sizeof(TableEntry);

enum class SlotState : uint16_t {
  kLive = 1,
  kDead = 2,
  kLost = 3,  // allocated, but its bytes were beyond repair and have been replaced
  kExtentHead = 4,
  kExtentSums = 5,
};

// The header has its own check, so that a free rewrites nothing else.
struct SlotHeader {
  uint32_t body_sum;  // over the rest of the slot, padding included
  uint32_t type;
  uint16_t size;
  SlotState state;
  uint32_t check;
};
static_assert(sizeof(SlotHeader) == 16);

inline constexpr uint64_t kLogAlignment = kCacheLineBytes;

struct LogHeader {
  static constexpr uint32_t kOverflow = 1;  // the body lists OverflowPieces, which hold the entries

  uint32_t checksum;  // over the rest of the header, and the body
  uint32_t body_bytes;
  uint64_t epoch;
  uint32_t position;      // of this record, in bytes from the start of the log or of its loan
  uint32_t previous_end;  // where its lane's last record of this epoch ended, or 0
  uint32_t flags;
  uint32_t earlier_records;  // how many the epoch before has
};
static_assert(sizeof(LogHeader) == 32);

struct OverflowPiece {
  std::array<uint32_t, 2> chunks;
  uint32_t length;
  uint32_t checksum;
};
static_assert(sizeof(OverflowPiece) == 16);

}  // namespace pangolin
