// The two places where a store keeps its changes.
#pragma once

#include <cstdint>
#include <optional>

#include "engine/kv/history/feed.h"
#include "engine/kv/history/membership.h"
#include "engine/kv/history/ring.h"

namespace pangolin::kv {

class History {
 public:
  History(Pool& pool, uint64_t buffer_bytes) : pool_(pool), ring_(pool), feed_(buffer_bytes) {}

  // Comes before any other use. See StoreOptions::history_bytes.
  absl::Status Open(std::optional<uint64_t> size_bytes, RunList::RoomMaker make_room);

  // Needs the store to itself, and no watcher.
  absl::Status Resize(std::optional<uint64_t> size_bytes, RunList::RoomMaker make_room);

  Membership& membership() { return membership_; }
  Ring& ring() { return ring_; }
  Feed& feed() { return feed_; }

  // Whether the store may free expired keys of its own accord. The pool of a cluster's node that is
  // opened alone stays fit to go back, until somebody writes to it.
  [[nodiscard]] bool MayReap();

  // Whether the position lies in this history, and what follows it may still be kept.
  absl::Status Confirm(const Position& position, const Feed::Marks& marks) const;

 private:
  [[nodiscard]] bool IsStillMember() const;

  Pool& pool_;
  Membership membership_{pool_};
  Ring ring_;
  Feed feed_;
};

}  // namespace pangolin::kv
