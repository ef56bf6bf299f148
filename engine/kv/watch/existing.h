// The keys that a watch has yet to give as existing.
//
// It needs no snapshot. A page is scanned while writes go on, and then the changes that it may have
// missed are played over it, so that it is as of the watcher's position. From there on the watcher
// passes on the changes to those keys. It drops the changes to later keys, which a scan will find.
#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/btree_map.h>
#include <pangolin/watch.h>

#include "engine/kv/index/key_ranges.h"
#include "engine/kv/read/committed.h"

namespace pangolin::kv {

class Existing {
 public:
  Existing(Committed& store, KeyRange range, bool keys_only)
      : store_(store), rest_(std::move(range)), keys_only_(keys_only) {}

  [[nodiscard]] bool IsGiven(std::string_view key) const { return key < rest_.first; }
  [[nodiscard]] bool IsInPage(std::string_view key) const {
    return page_range_ && page_range_->Contains(key);
  }

  [[nodiscard]] size_t page_bytes() const { return page_bytes_; }

  absl::Status ScanPage();
  // For a key in the page. That is cut short if it grows too large.
  void Apply(Change change);
  // Appends the page, and returns whether it was the last.
  bool GivePage(std::vector<Change>& changes);
  void DropPage();

 private:
  Committed& store_;
  KeyRange rest_;
  const bool keys_only_;
  std::optional<KeyRange> page_range_;
  absl::btree_map<std::string, ScanEntry> page_;
  size_t page_bytes_ = 0;
};

}  // namespace pangolin::kv
