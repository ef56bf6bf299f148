// Verifies the way down a tree as the pool has it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include <absl/status/status.h>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

// The way to a key's leaf, or to the first node on it that is not sound.
struct Descent {
  enum class Flaw : uint8_t {
    kNone,
    kLost,
    kWrong,
    kNotAsCached,  // the node may be sound, but readers see another
  };

  [[nodiscard]] ObjectId node() const { return path.turns[path.depth - 1].node; }
  [[nodiscard]] KeyRange range() const {
    return {span.lower.value_or(""), span.upper.value_or("")};
  }

  Flaw flaw = Flaw::kNone;
  Path path;
  LeafSpan span;  // the bounds are the last node's, even after an error
};

// Fails if a node is unreadable, or if the reader stumbles.
absl::Status DescendVerifying(Reader& reader, Tree tree, std::string_view key, ReadBuffer& buffer,
                              Descent& descent);

}  // namespace pangolin::kv
