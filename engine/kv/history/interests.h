// Finds the watchers of a key, in time that does not depend on how many watch other keys.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/btree_map.h>
#include <absl/functional/function_ref.h>

#include "engine/kv/history/position.h"
#include "engine/kv/index/key_ranges.h"

namespace pangolin::kv {

// One watcher, as the feed knows it.
struct Interest {
  KeyRange range;
  std::function<void()> wake;

  // These two are the feed's.
  bool asleep = false;
  std::optional<Position> woken_at;  // nothing in its range has changed before this
};

// The bounds of all ranges cut the keys into segments, and each segment lists who watches it.
class Interests {
 public:
  void Add(Interest& interest);
  void Remove(Interest& interest);

  // Visits those who watch a key that a change of this entry has, some of them more than once.
  void ForEachOf(std::string_view entry, absl::FunctionRef<void(Interest&)> visit);
  void ForEach(absl::FunctionRef<void(Interest&)> visit) const;

 private:
  using Segments = absl::btree_map<std::string, std::vector<Interest*>, std::less<>>;

  void CutAt(const std::string& key);
  void JoinAt(const std::string& key);
  void Flatten();
  // The searches overlap, so that their cache misses do.
  static constexpr size_t kKeysAtOnce = 16;
  void FindPlaces(std::span<const std::string_view> keys, std::span<size_t> places) const;
  // For a key whose head is that of the segment at `last`, and of none after it.
  [[nodiscard]] size_t BreakTie(std::string_view key, size_t last) const;

  Segments segments_{{"", {}}};  // by their first keys

  // Every write looks here, and comparing strings would cost it a quarter of its speed. So this has
  // the segments again, each with the eight bytes of its first key that follow what all of those
  // share. It is empty from a change to the next lookup.
  std::vector<const Segments::value_type*> flat_;
  std::vector<uint64_t> heads_;
  std::vector<bool> is_watched_;
  std::string shared_;
};

}  // namespace pangolin::kv
