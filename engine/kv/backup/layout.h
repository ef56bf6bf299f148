// The backup file, as docs/backup.md describes it. Changing any of this changes the format.
//
// Frames carry the checksums. Their payloads, joined, are a list of entries.
#pragma once

#include <array>
#include <cstdint>

#include "engine/base/bytes.h"

namespace pangolin::kv {

inline constexpr std::array<char, 8> kBackupMagic = {'P', 'G', 'L', '-', 'B', 'K', 'U', 'P'};
inline constexpr uint32_t kBackupVersion = 1;
inline constexpr uint32_t kMaxFrameBytes = kMiB;  // of its payload
inline constexpr uint32_t kMaxEntryBytes = kMiB;  // of its body

// Followed by a check. Every later version begins in the same way.
struct BackupPreamble {
  std::array<char, 8> magic;
  uint32_t version;
  uint32_t required_features;
};
static_assert(sizeof(BackupPreamble) == 16);

// Followed by the payload and a check.
struct FrameHeader {
  uint32_t payload_bytes;
  uint32_t inverse;  // of payload_bytes, so that a damaged length is never acted on
};
static_assert(sizeof(FrameHeader) == 8);

// An entry is a word, with its kind in the low 8 bits and its body's size above, and the body.
enum class EntryKind : uint8_t {
  kBegin = 1,      // BeginEntry, SourceRoom
  kRecord = 2,     // RecordEntry, the key, and the start of the value
  kMore = 3,       // more of that value
  kWithdraw = 4,   // the record whose value is unfinished does not count
  kLostKey = 5,    // the key
  kLostRange = 6,  // the size of its first key (4), that key, and the key that ends it
  kEnd = 7,        // BackupCounts
  kFirstOptional = 128,
};

struct BeginEntry {
  uint64_t backup_id;  // random, so that no two backups share a check
  uint64_t taken_unix_millis;
  uint64_t last_version;
  uint64_t pool_bytes;
  uint64_t keys_expected;
  std::array<char, 40> pool_uuid;  // as text, padded with zeros
};
static_assert(sizeof(BeginEntry) == 80);

// Follows it in the same entry, except in the backups of 0.2.0.
struct SourceRoom {
  uint64_t log_bytes;
  uint64_t free_bytes;
};
static_assert(sizeof(SourceRoom) == 16);

struct RecordEntry {
  uint64_t version;
  uint64_t expire_unix_millis;
  uint32_t value_bytes;
  uint32_t key_bytes;
};
static_assert(sizeof(RecordEntry) == 24);

struct BackupCounts {
  uint64_t keys = 0;
  uint64_t lost_keys = 0;
  uint64_t lost_ranges = 0;

  BackupCounts& operator+=(const BackupCounts& more) {
    keys += more.keys;
    lost_keys += more.lost_keys;
    lost_ranges += more.lost_ranges;
    return *this;
  }
  bool operator==(const BackupCounts&) const = default;
};
static_assert(sizeof(BackupCounts) == 24);

}  // namespace pangolin::kv
