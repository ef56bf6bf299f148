// A node's side of what a primary asks of it, and its watch on that primary.
#pragma once

#include <cstdint>
#include <string>

#include "server/daemon/replication/self.h"

namespace pangolin::replication {

class Follower {
 public:
  explicit Follower(Self& self) : self_(self), trusted_at_(self.Now()), heard_at_(self.Now()) {}

  void OnNewEpoch();
  // While there is a cluster and this process is not its primary.
  void Tick();

  peer::Reply OnHeartbeat(const peer::Heartbeat& heartbeat);
  void OnOrder(peer::Order order, World::Replied respond);
  // DONE if the primary of `epoch` may read this node's store.
  [[nodiscard]] peer::Reply CheckEpoch(uint32_t epoch) const;

  // Why this pool has no place in that cluster, if so.
  [[nodiscard]] std::string Unfitness(const peer::Config& config) const;
  // Why the primary has last turned it away, or cannot be reached.
  [[nodiscard]] const peer::Reply& last_knock() const { return last_knock_; }
  [[nodiscard]] Millis heard_at() const { return heard_at_; }
  [[nodiscard]] Millis trusted_at() const { return trusted_at_; }
  // Whether calls should go to the primary that config() names.
  [[nodiscard]] bool has_primary() const;

 private:
  [[nodiscard]] peer::Reply Check(const peer::Order& order) const;
  [[nodiscard]] Millis Patience() const;
  void Knock();
  void Refill();

  Self& self_;
  Millis trusted_at_;  // when the primary last showed that it can do its work
  Millis heard_at_;
  bool has_heard_ = false;  // in this epoch
  uint64_t successor_ = 0;

  bool knocking_ = false;
  Millis next_knock_{};
  peer::Reply last_knock_ = ReplyWith(peer::Reply::DONE);

  uint64_t last_sequence_ = 0;
  bool working_ = false;
};

}  // namespace pangolin::replication
