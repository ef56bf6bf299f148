// What the pools in this folder hold, those of later formats too. Like them, it must never change.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace pangolin::test::version1 {

inline constexpr uint64_t kWrittenUnixMillis = 1'700'000'000'000;

// It compresses well, yet no two pages are the same.
inline std::string Pattern(uint64_t number, size_t length) {
  std::string bytes(length, '\0');
  for (size_t at = 0; at < length; ++at)
    bytes[at] = static_cast<char>(number + at % 251 + at / 65536);
  return bytes;
}

struct Write {
  std::string key;
  std::string value;
  uint64_t ttl_millis = 0;
  bool deletes = false;
};

// The last writes are in the log only.
inline constexpr size_t kWritesInLog = 5;

// One commit each. The puts were given the versions from 1 up.
inline std::vector<Write> StoreWrites() {
  std::vector<Write> writes;
  for (uint64_t i = 0; i < 300; ++i) {  // a tree of three levels
    writes.push_back({std::string(150, 'k') + std::to_string(i * 7 % 300), Pattern(i, i)});
  }
  for (uint64_t i = 0; i < 300; i += 9) writes.push_back({.key = writes[i].key, .deletes = true});
  writes.insert(writes.end(), {{std::string(1, '\0'), ""},
                               {std::string(4096, '\xff'), Pattern(1, 10)},
                               {"in pieces", Pattern(2, 200'000)},
                               {"expires", Pattern(3, 10), 1000},
                               {"overwritten", Pattern(4, 10)},
                               {"deleted", Pattern(5, 10)},
                               {"logged", Pattern(6, 100)},
                               {"logged in pieces", Pattern(7, 40'000)},
                               {"logged and expires", Pattern(8, 10), 2000},
                               {"overwritten", Pattern(9, 3000)},
                               {.key = "deleted", .deletes = true}});
  return writes;
}

// The grown pool was made with 64 MiB, and holds the same writes as the store.
inline constexpr uint64_t kGrownBytes = (uint64_t{128} << 20) + 12345;

// The pool with history holds them too, and a watch had this position before the first.
inline constexpr const char* kFirstPositionHex = "01000000000000000000000000000000d57f9570e718e830";

// The full pool was filled by pangolind 0.2.0, which was then killed. Key `i`, in decimal, holds
// Pattern(i, size) at version i + 1.
inline constexpr uint64_t kFullKeys = 2077;
inline size_t FullValueBytes(uint64_t number) { return number < 2052 ? 30'000 : 100; }

// In the pool of bare objects, anchor `i` names an object of type `i` that holds Pattern(i, size).
// The last two are extents. The last one's bytes are only in a log record that has overflowed.
inline const std::vector<uint64_t> kObjectSizes = {0, 100, 32'752, 40'000, 600'000};

// Of the member's pool: a complete copy in epoch 3 of cluster 4, at change 5.
inline constexpr uint32_t kMemberTag = 7;
inline constexpr const char* kBadgeHex = "090400000000000000100318052801";

}  // namespace pangolin::test::version1
