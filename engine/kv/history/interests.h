// Finds the watchers of a key, in time that hardly depends on how many watch other keys.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include <absl/functional/function_ref.h>

#include "engine/kv/history/position.h"
#include "engine/kv/history/segments.h"
#include "engine/kv/index/key_ranges.h"

namespace pangolin::kv {

// One watcher, as the feed knows it.
struct Interest {
  KeyRange range;
  std::function<void()> wake;

  // The rest is the feed's.
  bool asleep = false;
  bool has_left = false;
  std::optional<Position> woken_at;  // nothing in its range has changed before this
};

// A segment tree over the bounds of the ranges: each range is listed in the few nodes that just
// cover it. Watchers come and go with no change to it. Newcomers are tried one by one until that
// has cost about as much as building it again, and those who have left stay until they are the
// most.
class Interests {
 public:
  void Add(std::shared_ptr<Interest> interest) { all_.push_back(std::move(interest)); }
  void Remove(Interest& interest);

  // Visits those who watch a key that a change of this entry has, some of them more than once. Both
  // may also visit some who have left.
  void ForEachOf(std::string_view entry, absl::FunctionRef<void(Interest&)> visit);
  void ForEach(absl::FunctionRef<void(Interest&)> visit) const;

 private:
  struct Node {
    std::vector<Interest*> interests;
    uint64_t last_entry = 0;  // for which it was visited
  };

  void Build();
  void VisitSegment(size_t place, absl::FunctionRef<void(Interest&)> visit);

  std::vector<std::shared_ptr<Interest>> all_;  // the newcomers last
  size_t in_tree_ = 0;
  size_t left_ = 0;
  size_t newcomer_tries_ = 0;

  Segments segments_;
  std::vector<Node>
      nodes_;  // the children of `n` are `2n` and `2n + 1`, and the segments come last
  std::vector<bool> is_watched_{false};
  uint64_t entries_ = 0;
};

}  // namespace pangolin::kv
