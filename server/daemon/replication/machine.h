// A node of a cluster, as a state machine. It has no thread, clock or socket: see World.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "server/daemon/replication/follower.h"
#include "server/daemon/replication/primary.h"

namespace pangolin::replication {

// One thread at a time may use it. Tick must follow every other call that is not const, and every
// callback. It is also due whenever the facts change, and every few milliseconds.
class Machine {
 public:
  // `run` is drawn anew for each machine, and is not 0. `badge` is the pool's. The simulator
  // shortens `silence`, to show that safety does not rest on it.
  Machine(World& world, peer::Node node, uint64_t run, const peer::Badge& badge,
          Millis silence = kSilence)
      : self_(world, std::move(node), run, badge, silence) {}

  void Tick();
  // `respond` runs once, perhaps before this returns.
  void Handle(peer::Request request, World::Replied respond);

  // The operator's commands. `id` is a random one, for a cluster that has to be made.
  void Init(uint64_t id, World::Done done);
  void ForcePrimary(uint64_t id, World::Done done);
  // These two are for the primary. They only begin the change.
  absl::Status HandOver(const std::string& name);
  absl::Status Remove(const std::string& name);

  // The process is about to stop: it hands over, and leaves the set if that can spare it.
  void Leave() { self_.Leave(); }
  // Whether waiting any longer for that is of no use.
  [[nodiscard]] bool HasLeft() const;

  [[nodiscard]] const Self& self() const { return self_; }
  [[nodiscard]] const Follower& follower() const { return follower_; }
  // Null unless this process is the primary.
  [[nodiscard]] const Primary* primary() const { return primary_.get(); }

 private:
  void FollowEpoch();
  peer::Reply OnHeartbeat(const peer::Heartbeat& heartbeat);
  [[nodiscard]] absl::Status CheckReadyToFound() const;
  // Makes this node the only member, in a cluster of its own if the pool has no place in etcd's.
  void Found(uint64_t id, World::Done done);
  [[nodiscard]] peer::Config Alone(uint64_t id, uint32_t epoch, uint64_t changes) const;
  World::Done WhileFounding(World::Done done);

  Self self_;
  Follower follower_{self_};
  std::shared_ptr<Primary> primary_;
  bool founding_ = false;

  // Of the value that the roles go by.
  uint64_t cluster_ = 0;
  uint32_t epoch_ = 0;
  uint64_t primary_incarnation_ = 0;
};

}  // namespace pangolin::replication
