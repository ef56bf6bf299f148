// How a store lies in a pool's objects and anchors. Changing any of it changes the format.
#pragma once

#include <cstddef>
#include <cstdint>

#include <pangolin/object.h>

namespace pangolin::kv {

inline constexpr uint64_t kStoreMagic = 0x0031'564b'2d4c'4750;  // "PGL-KV1"

// Anchors. The first is the library's root, which is null unless the store has been in a cluster.
inline constexpr size_t kMemberAnchor = 0;
inline constexpr size_t kMagicAnchor = 1;
inline constexpr size_t kTreeAnchor = 2;
inline constexpr size_t kKeyCountAnchor = 3;
inline constexpr size_t kVersionAnchor = 4;  // the highest that a commit has had
inline constexpr size_t kExpiringCountAnchor = 5;
inline constexpr size_t kDraftsAnchor = 6;
inline constexpr size_t kSweepAnchor = 7;  // not zero if pieces may have lost their record

// The id of the object that lists the ranges in doubt, with these flags in its low bits. Without
// that object, a list whose flag is set covers all keys.
inline constexpr size_t kDoubtAnchor = 8;
inline constexpr uint64_t kRebuildingFlag = 1;
inline constexpr uint64_t kLostFlag = 2;
inline constexpr uint64_t kTornFlag = 4;
inline constexpr uint64_t kContradictedFlag = 8;
// The root of the expiry index, with a flag that every record that expires has its entry.
inline constexpr size_t kExpiryAnchor = 9;
inline constexpr uint64_t kCompleteFlag = 1;
// The store's time at its last write, how far that was ahead of the wall clock, the machine's boot,
// and how far it was ahead of the time since then. They count only while there are keys that
// expire.
inline constexpr size_t kTimeAnchor = 10;
inline constexpr size_t kTimeOffsetAnchor = 11;
inline constexpr size_t kBootAnchor = 12;
inline constexpr size_t kBootOffsetAnchor = 13;
// The list of the history's runs, and the number past the last block of an entry.
inline constexpr size_t kHistoryAnchor = 14;
inline constexpr size_t kHistoryEndAnchor = 15;

// Object types.
inline constexpr uint32_t kNodeType = 0x4b560001;
inline constexpr uint32_t kRecordType = 0x4b560002;
inline constexpr uint32_t kPieceType = 0x4b560003;
// A record that the index does not name: its pieces are still being written, or being freed.
inline constexpr uint32_t kDraftType = 0x4b560004;
inline constexpr uint32_t kDoubtType = 0x4b560005;
inline constexpr uint32_t kExpiryNodeType = 0x4b560006;
inline constexpr uint32_t kRunListType = 0x4b560007;
inline constexpr uint32_t kBlockType = 0x4b560008;
inline constexpr uint32_t kMemberType = 0x4b560009;

// One of the store's B+trees.
struct Tree {
  size_t anchor;
  uint32_t node_type;
};
inline constexpr Tree kKeyTree{kTreeAnchor, kNodeType};
inline constexpr Tree kExpiryTree{kExpiryAnchor, kExpiryNodeType};

constexpr bool IsNodeType(uint32_t type) { return type == kNodeType || type == kExpiryNodeType; }

// Followed by the key, the ids of the pieces, and the end of the value that no piece holds.
struct RecordHeader {
  uint64_t version;
  uint64_t expire_unix_millis;  // in store time; in a draft: the next draft
  uint32_t value_bytes;
  uint16_t key_bytes;
  uint16_t piece_count;
};
static_assert(sizeof(RecordHeader) == 24);

// Followed by the key, which leads back to the record, and part of the value.
struct PieceHeader {
  uint32_t value_offset;
  uint16_t key_bytes;
  uint16_t reserved;
};
static_assert(sizeof(PieceHeader) == 8);

// Followed by the offset of each cell, in key order. Cells grow down from the node's end.
struct NodeHeader {
  uint16_t count;
  uint16_t level;  // 0 for a leaf
  uint16_t cells_start;
  uint16_t cell_bytes;  // without the holes that removed cells leave
};
static_assert(sizeof(NodeHeader) == 8);

// Of a block of history. Followed by its share of an entry, or of a large value.
struct BlockHeader {
  uint64_t number = 0;
  uint32_t tag = 0;          // zero in a blank
  uint32_t entry_bytes = 0;  // zero unless an entry begins here
};
static_assert(sizeof(BlockHeader) == 16);
// For `entry_bytes`: an entry that is not kept ends here.
inline constexpr uint32_t kOmittedEntry = 0xffffffff;

inline constexpr uint64_t kBlockBytes = 256;  // with its slot's header
inline constexpr uint64_t kBlockObjectBytes = 240;
inline constexpr uint64_t kBlockBodyBytes = kBlockObjectBytes - sizeof(BlockHeader);
inline constexpr uint64_t kRunBytes = uint64_t{64} << 10;
// Consecutive blocks are spread over the pages of a band.
inline constexpr uint64_t kRunsPerBand = 4;
inline constexpr uint64_t kBandBlocks = kRunsPerBand * kRunBytes / kBlockBytes;

// Followed by a note, which is the daemon's.
struct MemberHeader {
  uint64_t start_block;  // where the cluster's log begins; all ones if there is none
  uint32_t start_tag;
  uint32_t note_bytes;
};
static_assert(sizeof(MemberHeader) == 16);
inline constexpr uint32_t kMemberBytes = 240;

// What a cell points to. In a leaf the low bits say what is known without reading the record.
class Link {
 public:
  Link() = default;
  explicit Link(uint64_t word) : word_(word) {}
  explicit Link(ObjectId id, bool expires = false, bool has_pieces = false)
      : word_(static_cast<uint64_t>(id) | (expires ? 1 : 0) | (has_pieces ? 2 : 0)) {}

  [[nodiscard]] uint64_t word() const { return word_; }
  [[nodiscard]] ObjectId id() const { return ObjectId{word_ & ~uint64_t{15}}; }
  [[nodiscard]] bool expires() const { return (word_ & 1) != 0; }
  [[nodiscard]] bool has_pieces() const { return (word_ & 2) != 0; }
  explicit operator bool() const { return word_ != 0; }
  bool operator==(const Link&) const = default;

 private:
  uint64_t word_ = 0;
};

// What the anchors count.
struct KeyCounts {
  // What it takes to go from one link of a key to another. Either may be null.
  static KeyCounts Between(Link from, Link to) {
    return {(to ? 1 : 0) - (from ? 1 : 0), (to.expires() ? 1 : 0) - (from.expires() ? 1 : 0)};
  }
  KeyCounts& operator+=(KeyCounts more) {
    keys += more.keys;
    expiring += more.expiring;
    return *this;
  }

  int64_t keys = 0;
  int64_t expiring = 0;
};

}  // namespace pangolin::kv
