// What a pool reports about itself.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/status.h>

namespace pangolin {

enum class Health {
  kOk,        // no known damage; what was found has been repaired
  kDegraded,  // all data is readable, but some redundancy could not be restored
  kDataLoss,  // some data is damaged beyond repair; the rest is served
  kReadOnly,  // writes can no longer be made durable
};

enum class Durability {
  kPmem,          // DAX mapping, cache-line flushes
  kMsync,         // ordinary file, synced to its device
  kEmulatedPmem,  // flushes without DAX: survives a process crash, not a power cut
};

// Each level adds to the one before. Only kFull keeps all of the store's promises.
enum class Protection {
  kNone,  // transactions and micro-buffers
  kMl,    // a second copy of the log
  kMlp,   // parity, which repairs media errors
  kMlpc,  // object checksums, which find scribbles
  kFull,  // parity in the log, so that damage may come together with a crash
};

enum class ChecksumKind {
  kCrc32c,
  kAdler32,  // as in the paper; slower, and misses some changes to three neighbouring bytes
};

// Chosen when a pool is made.
struct PoolFormat {
  static constexpr uint32_t kMinRows = 4;
  static constexpr uint32_t kMaxRows = 1024;

  Protection protection = Protection::kFull;
  ChecksumKind checksum = ChecksumKind::kCrc32c;
  uint32_t rows = 100;  // in each zone; one of them is parity
};

// Chosen each time a pool is opened. An object is always verified before it is changed.
enum class Verification {
  kEveryAccess,
  kOnModification,  // reads can return scribbled bytes until a write or a scrub finds them
};

enum class FaultKind { kMediaError, kScribble };

enum class Region { kSuperblock, kLog, kAllocator, kIndex, kValue, kParity, kFreeSpace };

struct FaultEvent {
  uint64_t unix_millis = 0;
  FaultKind kind = FaultKind::kScribble;
  Region region = Region::kValue;
  uint64_t offset = 0;
  uint64_t length_bytes = 0;
  bool repaired = false;
  uint64_t repair_micros = 0;
  std::string key;  // empty where not known
};

// Totals over the pool's life.
struct FaultCounts {
  uint64_t media_errors = 0;
  uint64_t checksum_errors = 0;
  uint64_t parity_errors = 0;
  uint64_t repaired = 0;
  uint64_t unrepairable = 0;
};

// used + free + parity + metadata = pool.
struct Space {
  uint64_t pool_bytes = 0;
  uint64_t used_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t parity_bytes = 0;
  uint64_t metadata_bytes = 0;
  uint64_t row_bytes = 0;  // the shortest parity row of any zone
};

// What the last open found and did.
struct RecoveryReport {
  bool clean_shutdown = false;
  uint64_t transactions_replayed = 0;
  uint64_t duration_micros = 0;
  uint64_t repaired = 0;  // faults that the open itself found and repaired
};

struct ScrubProgress {
  bool done = false;
  uint64_t scanned_bytes = 0;
  uint64_t total_bytes = 0;
  uint64_t repaired = 0;
  uint64_t unrepairable = 0;
};

struct PoolStatus {
  Health health = Health::kOk;
  std::string health_detail;  // the cause, for any health but kOk
  Durability durability = Durability::kMsync;
  Space space;
  FaultCounts faults;
  uint64_t lost_objects = 0;  // known to be beyond repair now
  RecoveryReport recovery;
  ScrubProgress scrub;  // the running pass, else the last one
  // When a pass last reached the end; 0 if none has since the pool was opened.
  uint64_t last_scrub_unix_millis = 0;
  // OK where the platform offers these, else the reason why not.
  absl::Status bad_block_list;
  absl::Status unsafe_shutdown_count;

  std::string uuid;
  uint32_t format_version = 0;
  uint32_t zones = 0;
  PoolFormat format;
  Verification verification = Verification::kEveryAccess;
  // Bytes of objects that were handed out with no checksum verified: since the pool was opened,
  // and since the last scrub pass ended.
  uint64_t unverified_bytes = 0;
  uint64_t unverified_bytes_since_scrub = 0;
  // Pages that the device does not give back now, and that parity cannot rebuild.
  uint64_t unreadable_pages = 0;
  // Names the file system and what it lacks, if it keeps less than a pool promises. Else empty.
  std::string file_system_warning;
  // On a disk: the memory of changes that wait for a checkpoint, and the free space that holds log
  // for now. That space still counts as free.
  uint64_t unwritten_bytes = 0;
  uint64_t borrowed_log_bytes = 0;
};

}  // namespace pangolin
