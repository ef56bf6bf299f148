// How the objects of a pool are named and seen.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace pangolin {

// Objects up to this size share chunks, in slots. Larger ones take whole chunks.
inline constexpr uint64_t kMaxSlotObjectBytes = 32752;
// Words that a pool keeps outside any object, for the roots of what it holds.
inline constexpr size_t kAnchors = 16;

// Names an object for as long as it is allocated, across restarts.
enum class ObjectId : uint64_t { kNull = 0 };

// Verified bytes of an object, in DRAM.
struct ObjectView {
  uint32_t type = 0;
  std::span<const std::byte> bytes;
};

// Holds the bytes behind an ObjectView until its next use. Reuse one to avoid allocating.
using ReadBuffer = std::vector<std::byte>;

struct NewObject {
  ObjectId id = ObjectId::kNull;
  std::span<std::byte> bytes;  // zeroed
};

}  // namespace pangolin
