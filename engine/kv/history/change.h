// How the changes of one commit are written down, in memory and in the pool alike.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include <pangolin/watch.h>

namespace pangolin::kv {

struct StoredChange {
  // Empty unless `bytes` begin with a whole one.
  static std::optional<StoredChange> Parse(std::string_view bytes);
  // Takes one off bytes that are known to be sound, and returns its key.
  static std::string_view TakeKey(std::string_view& bytes);

  [[nodiscard]] size_t stored_bytes() const;
  // Returns the end.
  char* Write(char* out) const;

  Change::Kind kind = Change::Kind::kPut;
  bool ends_request = false;
  bool is_ahead = false;  // its value lies in blocks of its own
  uint32_t value_bytes = 0;
  std::string_view key;
  const char* value = nullptr;  // unless it is ahead
  uint64_t value_block = 0;     // the first; zero if the pool does not keep the value
  uint64_t version = 0;
  uint64_t expire_millis = 0;  // in store time
};

}  // namespace pangolin::kv
