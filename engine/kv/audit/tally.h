// Counts the cells of a tree in key order, while writes go on.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/kv/schema.h"

namespace pangolin::kv {

// One walker adds what it passes. The writer adds what it changes behind the walker. So the totals
// are always those of the committed keys before `next`.
class Tally {
 public:
  struct Counts {
    // What it takes to go from one link of a key to another. Either may be null.
    static Counts Between(Link from, Link to) {
      return {(to ? 1 : 0) - (from ? 1 : 0), (to.expires() ? 1 : 0) - (from.expires() ? 1 : 0)};
    }
    Counts& operator+=(Counts more) {
      keys += more.keys;
      expiring += more.expiring;
      return *this;
    }

    int64_t keys = 0;
    int64_t expiring = 0;
  };

  explicit Tally(bool running = false) : running_(running) {}

  // These need `writing` and an empty transaction.
  void Start() { *this = Tally(true); }
  void Stop() { *this = Tally(); }

  // For the writer. EndTransaction needs readers kept out if it has committed.
  void Note(std::string_view key, Counts change) {
    if (running_) pending_.emplace_back(key, change);
  }
  void EndTransaction(bool committed) {
    for (const auto& [key, change] : pending_) {
      if (committed && (!next_ || key < *next_)) totals_ += change;
    }
    pending_.clear();
  }

  // For the walker, within the read in which it counted. No `next` means the end.
  void Pass(std::optional<std::string> next, Counts counted) {
    next_ = std::move(next);
    totals_ += counted;
  }
  [[nodiscard]] const std::optional<std::string>& next() const { return next_; }
  // Needs commits kept out.
  [[nodiscard]] Counts totals() const { return totals_; }

 private:
  bool running_;
  std::optional<std::string> next_ = "";
  Counts totals_;
  std::vector<std::pair<std::string, Counts>> pending_;
};

}  // namespace pangolin::kv
