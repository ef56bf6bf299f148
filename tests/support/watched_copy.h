// A copy of a store that is kept by watching alone.
#pragma once

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include <pangolin/watch.h>

#include "engine/base/status.h"
#include "tests/support/raw_pool.h"

namespace pangolin::test {

class WatchedCopy {
 public:
  // As of the last position.
  [[nodiscard]] const RawStore& contents() const { return contents_; }
  [[nodiscard]] const std::string& position() const { return position_; }

  // From the position, or with the existing keys if there is none.
  absl::StatusOr<std::unique_ptr<Watcher>> Watch(Store& store, WatchOptions options = {}) {
    unconfirmed_.clear();
    options.resume_after = position_;
    options.with_existing = position_.empty();
    return Watcher::Start(store, std::move(options));
  }

  // Fails on a change that is given twice, or out of order.
  absl::Status Take(WatchPage page) {
    for (pangolin::Change& change : page.changes) unconfirmed_.push_back(std::move(change));
    if (page.position.empty()) return absl::OkStatus();
    position_ = page.position;
    for (auto& [kind, entry] : std::exchange(unconfirmed_, {})) {
      const auto old = contents_.extract(entry.key);
      if (kind == pangolin::Change::Kind::kPut) {
        if (old && old.mapped().version >= entry.version) return Wrong("an old put", entry.key);
        contents_[entry.key] = {std::move(entry.value), entry.version, entry.expire_unix_millis};
      } else if (!old && kind == pangolin::Change::Kind::kDelete) {
        return Wrong("the delete of an absent key", entry.key);
      }
    }
    return absl::OkStatus();
  }

  // Takes all that the watcher has now.
  absl::Status Drain(Watcher& watcher) {
    for (bool more = true; more;) {
      PGL_ASSIGN_OR_RETURN(WatchPage page, watcher.Next());
      more = page.more;
      PGL_RETURN_IF_ERROR(Take(std::move(page)));
    }
    return absl::OkStatus();
  }

  absl::Status CatchUp(Store& store, WatchOptions options = {}) {
    PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Watcher> watcher, Watch(store, std::move(options)));
    return Drain(*watcher);
  }

 private:
  static absl::Status Wrong(const std::string& what, const std::string& key) {
    return absl::InternalError("the watch gave " + what + ": " + key.substr(0, 40));
  }

  RawStore contents_;
  std::string position_;
  std::vector<pangolin::Change> unconfirmed_;
};

}  // namespace pangolin::test
