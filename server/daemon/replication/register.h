// What a node knows of the cluster's one value in etcd.
#pragma once

#include <cstdint>
#include <string>

#include "server/daemon/replication/world.h"

namespace pangolin::replication {

// A value that has been seen anywhere was in etcd at some time, so any source may bring a newer
// one. Only a read that etcd has ordered among its writes shows that it has gone back.
class Register {
 public:
  enum class Fault : uint8_t { kNone, kWiped, kRestored, kForeign };

  Register(World& world, peer::Badge badge) : world_(world), badge_(std::move(badge)) {}

  void Poll();
  void Offer(const peer::Config& config);
  // Ties the pool to the cluster of config(), for good.
  void Bind();
  // A cluster with this id is about to be made from this pool.
  void Expect(uint64_t cluster);
  void NoteCommitted(const peer::Position& position);

  // Replaces config() with `next`, unless another swap is under way.
  void Propose(peer::Config next);
  // For the operator, who may replace a value that this node does not go by.
  void Overwrite(const World::Value& expected, const peer::Config& next, World::Done done);
  [[nodiscard]] bool may_propose() const;

  // The newest that is known. For a pool that is bound it never goes back.
  [[nodiscard]] const World::Value& config() const { return config_; }
  // What etcd last said that it holds.
  [[nodiscard]] const World::Value& seen() const { return seen_; }
  // As it should be in the pool.
  [[nodiscard]] const peer::Badge& badge() const { return badge_; }
  [[nodiscard]] bool is_bound() const { return badge_.epoch() != 0; }
  [[nodiscard]] Fault fault() const { return fault_; }
  // Of the last call to etcd.
  [[nodiscard]] const absl::Status& reach() const { return reach_; }

 private:
  World::Answered Hear(bool surely);
  void Adopt(const peer::Config& config);

  World& world_;
  peer::Badge badge_;
  World::Value config_;
  World::Value seen_;
  Fault fault_ = Fault::kNone;
  bool suspicious_ = false;  // the next read must be sure
  absl::Status reach_ = absl::UnavailableError("it has not answered yet");
  bool reading_ = false;
  bool swapping_ = false;
  Millis next_read_{};
  Millis next_swap_{};
};

}  // namespace pangolin::replication
