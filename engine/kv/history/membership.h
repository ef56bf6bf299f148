// What a store keeps once it has been part of a cluster.
#pragma once

#include <cstdint>
#include <limits>
#include <mutex>
#include <string>

#include <absl/status/statusor.h>
#include <pangolin/transaction.h>

#include "engine/kv/history/position.h"
#include "engine/kv/schema.h"

namespace pangolin::kv {

// Thread-safe, but changes need the store to themselves.
class Membership {
 public:
  static constexpr uint64_t kNoLog = std::numeric_limits<uint64_t>::max();

  struct State {
    // Where the log begins. What the ring has before that is of another history.
    Position start;
    std::string note;
  };

  explicit Membership(Pool& pool) : pool_(pool) {}

  // Comes before any other use. One that is lost has no log and no note.
  void Load();
  [[nodiscard]] bool exists() const { return pool_.anchor(kMemberAnchor) != 0; }
  [[nodiscard]] bool Is(ObjectId id) const { return id == ObjectId{pool_.anchor(kMemberAnchor)}; }
  // Why it could not be read, if it may yet be.
  [[nodiscard]] const absl::Status& obstacle() const { return obstacle_; }
  [[nodiscard]] State state() const;
  [[nodiscard]] Position start() const;

  // Commits the transaction, with this in it.
  absl::Status Commit(Transaction& transaction, State state);

 private:
  Pool& pool_;
  absl::Status obstacle_;
  bool has_slot_ = false;
  mutable std::mutex mutex_;
  State state_;
};

}  // namespace pangolin::kv
