// A place in the order of a store's changes.
//
// The changes of one commit are an *entry*, which takes consecutive *block* numbers, whether or not
// the pool keeps history. Numbers may be left out, and a copy of the pool that is put back uses
// them again. So each open of a store draws a *tag*, which its entries bear.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <tuple>

#include <absl/status/statusor.h>

namespace pangolin::kv {

struct Position {
  static absl::StatusOr<Position> Decode(std::string_view text);
  [[nodiscard]] std::string Encode() const;

  [[nodiscard]] bool IsBefore(const Position& other) const {
    return std::tie(block, offset) < std::tie(other.block, other.offset);
  }

  // With no offset it lies just past an entry, and else so many bytes into the one that begins
  // here.
  uint64_t block = 0;
  uint64_t offset = 0;
  uint32_t tag = 0;  // of that entry
};

// The kOutOfRange for changes that are gone.
absl::Status NotKeptError(std::string_view why);

}  // namespace pangolin::kv
