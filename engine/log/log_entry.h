// The entries in the body of a log record. Replay is idempotent: each gives new bytes, or changes
// an anchor, and those start from the checkpoint each time.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include "engine/base/bytes.h"
#include "engine/format/layout.h"

namespace pangolin {

// Additions commute, and so do raises. Commits that run side by side can make them in any order,
// and a crash may keep any of them.
struct AnchorChange {
  enum class Kind : uint8_t { kSet, kAdd, kRaise };
  // An entry's target is the anchor's index, plus this many times the kind.
  static constexpr uint64_t kKindStride = 512;

  [[nodiscard]] uint64_t AppliedTo(uint64_t old) const {
    return kind == Kind::kSet   ? operand
           : kind == Kind::kAdd ? old + operand
                                : std::max(old, operand);
  }
  [[nodiscard]] uint64_t target() const {
    return index + static_cast<uint64_t>(kind) * kKindStride;
  }

  Kind kind = Kind::kSet;
  size_t index = 0;
  uint64_t operand = 0;
};

// An 8-byte header (kind in 2 bits, payload words in 14, target in 48), then the payload.
struct LogEntry {
  enum class Kind : uint8_t {
    kInvalid = 0,
    kBytes = 1,   // target is a pool offset, in the data or parity rows
    kChunk = 2,   // target is a chunk, payload its ChunkEntry
    kAnchor = 3,  // see AnchorChange; the payload is its operand
  };
  // Two more targets for kAnchor. The payload is a slot, which joins or leaves the deferred frees.
  static constexpr uint64_t kBeginDeferral = 256;
  static constexpr uint64_t kEndDeferral = 257;
  static constexpr uint64_t kHeaderBytes = 8;
  static constexpr uint64_t kWordEntryBytes = kHeaderBytes + sizeof(uint64_t);

  Kind kind = Kind::kInvalid;
  uint64_t target = 0;
  Bytes payload;

  [[nodiscard]] uint64_t word() const { return LoadAs<uint64_t>(payload.data()); }
  [[nodiscard]] std::optional<AnchorChange> anchor_change() const {
    const uint64_t how = target / AnchorChange::kKindStride;
    const uint64_t index = target % AnchorChange::kKindStride;
    if (kind != Kind::kAnchor || payload.size() != sizeof(uint64_t) || index >= kAnchorCount ||
        how > static_cast<uint64_t>(AnchorChange::Kind::kRaise)) {
      return std::nullopt;
    }
    return AnchorChange{static_cast<AnchorChange::Kind>(how), index, word()};
  }
};

// Fills a buffer that the caller has sized.
class EntryWriter {
 public:
  explicit EntryWriter(std::byte* body) : next_(body) {}

  // Returns the room for the payload: a multiple of 8 bytes, and at most a chunk.
  MutableBytes Add(LogEntry::Kind kind, uint64_t target, uint64_t length) {
    StoreAs(next_, static_cast<uint64_t>(kind) | length / 8 << 2 | target << 16);
    const MutableBytes payload(next_ + LogEntry::kHeaderBytes, length);
    next_ += LogEntry::kHeaderBytes + length;
    return payload;
  }
  void AddWord(LogEntry::Kind kind, uint64_t target, uint64_t word) {
    StoreAs(Add(kind, target, sizeof word).data(), word);
  }

  [[nodiscard]] const std::byte* end() const { return next_; }

 private:
  std::byte* next_;
};

// Removes the first entry from `body`. One that is cut short is kInvalid, and takes all of it.
inline LogEntry TakeEntry(Bytes& body) {
  if (body.size() >= LogEntry::kHeaderBytes) {
    const auto header = LoadAs<uint64_t>(body.data());
    const uint64_t length = (header >> 2 & 0x3fff) * 8;
    if (length <= body.size() - LogEntry::kHeaderBytes) {
      const Bytes payload = body.subspan(LogEntry::kHeaderBytes, length);
      body = body.subspan(LogEntry::kHeaderBytes + length);
      return {static_cast<LogEntry::Kind>(header & 3), header >> 16, payload};
    }
  }
  body = {};
  return {};
}

}  // namespace pangolin
