// Counts the cells of a tree in key order, while writes go on.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/kv/write/observer.h"

namespace pangolin::kv {

// One walker adds what it passes. The writers add what they change behind the walker. So the totals
// are always those of the committed keys before `next`.
class Tally final : public Observer {
 public:
  // For the walker, which must have kept commits out since it began to count. No `next` means the
  // end.
  void Pass(std::optional<std::string> next, KeyCounts counted) {
    next_ = std::move(next);
    Add(counted);
  }
  [[nodiscard]] const std::optional<std::string>& next() const { return next_; }
  // Needs commits kept out.
  [[nodiscard]] KeyCounts totals() const { return {keys_, expiring_}; }

  void OnRelink(size_t seat, std::string_view key, Link from, Link to) override {
    pending_[seat].emplace_back(key, KeyCounts::Between(from, to));
  }
  void OnPublish(size_t seat) override {
    for (const auto& [key, change] : pending_[seat]) {
      if (!next_ || key < *next_) Add(change);
    }
  }
  void OnEnd(size_t seat, bool /*published*/) override { pending_[seat].clear(); }

 private:
  void Add(KeyCounts counts) {
    keys_ += counts.keys;
    expiring_ += counts.expiring;
  }

  std::optional<std::string> next_ = "";
  std::atomic<int64_t> keys_{0};
  std::atomic<int64_t> expiring_{0};
  std::array<std::vector<std::pair<std::string, KeyCounts>>, kSeats> pending_;
};

}  // namespace pangolin::kv
