// Follows the changes to a range of a store's keys.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/store.h>

namespace pangolin {

struct WatchOptions {
  // The bounds of a scan.
  std::string start_key;
  std::string end_key;
  std::string prefix;
  std::string resume_after;    // the position of an earlier page; empty means now
  bool with_existing = false;  // first what is there, as puts; not together with resume_after
  bool keys_only = false;
  // Called when there is something new after a page without `more`. It runs on a writer's thread,
  // with locks held, so it must be quick and must not use the store.
  std::function<void()> on_change;
  // If set, it is asked for the size of each page, in one part or several, and before a large value
  // is copied. False fails the call with kResourceExhausted.
  std::function<bool(uint64_t more_bytes)> may_hold;
};

struct Change {
  enum class Kind : uint8_t { kPut = 1, kDelete, kExpire };

  Kind kind = Kind::kPut;
  ScanEntry entry;  // only its key, unless this is a put
};

// A page has up to this much of changes, counted as a scan's entries are, or a single larger one.
// Until it has caught up, a watch `with_existing` may have as much again.
inline constexpr size_t kWatchPageBytes = size_t{1} << 20;

struct WatchPage {
  std::vector<Change> changes;
  // Opaque. Set wherever the changes so far make a state that the store has had. A page ends inside
  // an atomic batch only if that is too large for one, and then has none.
  std::string position;
  bool caught_up = false;  // set once, with a position: what was there or was missed has all come
  bool more = false;       // another call would get further at once
  bool pending = false;    // set by TryNext: only Next can get further
};

// Gives every put, delete and expiry within its bounds once, when it is durable, in an order that
// all watchers share and that agrees with real time. It holds up no writer. One thread uses it at a
// time, and it must not outlive its store.
//
// kOutOfRange means that changes which it would have to give are no longer kept: it has fallen too
// far behind, or its position is too old or from another store. Then begin again `with_existing`.
class Watcher {
 public:
  class Impl;

  // kInvalidArgument if `resume_after` is no position.
  static absl::StatusOr<std::unique_ptr<Watcher>> Start(Store& store, WatchOptions options = {});

  explicit Watcher(std::unique_ptr<Impl> impl);
  Watcher(const Watcher&) = delete;
  Watcher& operator=(const Watcher&) = delete;
  ~Watcher();

  // Waits up to `patience` for a page that has changes or is `caught_up`, and else gives one that
  // has at most a fresh position. After an error it is where it was.
  absl::StatusOr<WatchPage> Next(std::chrono::milliseconds patience = {});
  // Next for a thread that must not sleep. It gives only small changes that are still in memory.
  absl::StatusOr<WatchPage> TryNext();

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin
