// A set of keys, as ranges.
#pragma once

#include <cstddef>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace pangolin::kv {

// Includes `first` and not `end`. No key is empty, so an empty one means no bound.
struct KeyRange {
  static KeyRange Only(std::string_view key) { return {std::string(key), std::string(key) + '\0'}; }

  // The keys that satisfy each of a scan's bounds. If there are none it ends before it begins.
  static KeyRange Within(const std::string& start_key, const std::string& end_key,
                         const std::string& prefix);

  [[nodiscard]] bool EndsAfter(std::string_view key) const { return end.empty() || key < end; }
  [[nodiscard]] bool Contains(std::string_view key) const { return first <= key && EndsAfter(key); }
  bool operator==(const KeyRange&) const = default;

  std::string first;
  std::string end;
};

class KeyRanges {
 public:
  // What a range counts for besides its keys.
  static constexpr size_t kFixedBytes = 4;

  void Add(KeyRange range);
  void Add(const KeyRanges& others);
  // Joins the nearest neighbours until the ranges take at most `max_bytes`, or are one.
  void Coarsen(size_t max_bytes);

  // In order. None touches another.
  [[nodiscard]] std::span<const KeyRange> all() const { return ranges_; }
  [[nodiscard]] std::span<const KeyRange> Overlapping(const KeyRange& range) const;
  [[nodiscard]] bool Contains(std::string_view key) const;
  [[nodiscard]] bool empty() const { return ranges_.empty(); }
  [[nodiscard]] bool IsEverything() const { return !empty() && ranges_[0] == KeyRange(); }
  bool operator==(const KeyRanges&) const = default;

 private:
  std::vector<KeyRange> ranges_;
};

}  // namespace pangolin::kv
