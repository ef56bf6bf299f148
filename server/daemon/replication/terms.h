// The times that all nodes go by, and small questions about positions and the value in etcd.
#pragma once

#include <algorithm>
#include <chrono>
#include <compare>
#include <cstdint>
#include <utility>

#include "internal/peer.pb.h"

namespace pangolin::peer {

inline std::strong_ordering operator<=>(const Position& one, const Position& other) {
  return std::pair(one.epoch(), one.number()) <=> std::pair(other.epoch(), other.number());
}
inline bool operator==(const Position& one, const Position& other) {
  return std::is_eq(one <=> other);
}

inline bool operator==(const Config& one, const Config& other) {
  return one.SerializeAsString() == other.SerializeAsString();
}

}  // namespace pangolin::peer

namespace pangolin::replication {

// A moment is counted from the machine's boot, and includes any time that it slept.
using Millis = std::chrono::milliseconds;

inline constexpr Millis kHeartbeatPeriod{100};
// A node that has answered a heartbeat does not serve as primary for so long.
inline constexpr Millis kLease{1000};
// The primary counts on less, and from when it sent the heartbeat, since clocks run at odd rates.
inline constexpr Millis kTrustedLease{900};
// After so long without a word a node is taken for gone. Safety does not rest on it.
inline constexpr Millis kSilence{1250};

inline constexpr uint64_t kLogBlockBytes = 256;

inline constexpr const char* kLostRace = "another node has changed the cluster in etcd meanwhile";

inline uint64_t RoomIn(uint64_t pool_bytes, uint64_t history_blocks) {
  return pool_bytes - std::min(pool_bytes, history_blocks * kLogBlockBytes);
}

// Null if it is not listed.
inline const peer::Node* FindNode(const peer::Config& config, uint64_t incarnation) {
  const auto found = std::ranges::find(config.nodes(), incarnation, &peer::Node::incarnation);
  return found == config.nodes().end() ? nullptr : &*found;
}

inline bool IsMember(const peer::Config& config, uint64_t incarnation) {
  const peer::Node* node = FindNode(config, incarnation);
  return node != nullptr && node->in_sync();
}

inline bool IsRemoved(const peer::Config& config, uint64_t incarnation) {
  return std::ranges::count(config.removed(), incarnation) > 0;
}

inline int64_t CountMembers(const peer::Config& config) {
  return std::ranges::count_if(config.nodes(), &peer::Node::in_sync);
}

}  // namespace pangolin::replication
