// Reads the changes of a store in order: from memory, or from the pool where that has dropped them.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>

#include "engine/kv/history/change.h"
#include "engine/kv/history/history.h"

namespace pangolin::kv {

class Follower {
 public:
  enum class Found : uint8_t {
    kChange,
    kEnd,
    kMustWait,  // for the pool, or for the copy of a large value
  };

  explicit Follower(History& history) : history_(history) {}

  [[nodiscard]] const Position& position() const { return position_; }
  // Also lets go of all that it holds.
  void MoveTo(Position position);

  // Makes change() the one at the position.
  absl::StatusOr<Found> Look(bool may_wait);
  [[nodiscard]] const StoredChange& change() const { return change_; }
  // False if it must wait.
  absl::StatusOr<bool> ReadValue(bool may_wait, std::string& value) const;
  void Pass();

 private:
  absl::StatusOr<Found> Load(bool may_wait);
  absl::Status LoadFromPool(const Position& floor);

  History& history_;
  Position position_;
  StoredChange change_;

  // Of the entry that has the next change.
  uint64_t first_ = 0;
  uint64_t end_ = 0;
  uint64_t size_bytes_ = 0;
  uint32_t tag_ = 0;
  std::string_view window_;  // some of its bytes, from the position on

  std::shared_ptr<const Entry> entry_;  // null if it is read from the pool
  Entries later_;
  std::string from_pool_;
};

}  // namespace pangolin::kv
