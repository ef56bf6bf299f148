// What a node keeps whichever role it has.
#pragma once

#include <cstdint>
#include <string>
#include <utility>

#include "server/daemon/replication/register.h"

namespace pangolin::replication {

class Self {
 public:
  Self(World& world, peer::Node node, uint64_t run, const peer::Badge& badge, Millis silence);

  [[nodiscard]] World& world() const { return world_; }
  [[nodiscard]] Millis Now() const { return world_.Now(); }
  [[nodiscard]] const Facts& facts() const { return world_.facts(); }
  [[nodiscard]] const peer::Node& node() const { return node_; }
  [[nodiscard]] uint64_t incarnation() const { return node_.incarnation(); }
  [[nodiscard]] uint64_t run() const { return run_; }
  [[nodiscard]] Millis silence() const { return silence_; }
  Register& etcd() { return register_; }
  [[nodiscard]] const Register& etcd() const { return register_; }
  // There must be one.
  [[nodiscard]] const peer::Config& config() const { return *register_.config(); }

  // Brings the badge in the pool up to date.
  void SaveIfDue();
  // Once this is an epoch, nothing of an earlier one changes the log, even after a restart.
  [[nodiscard]] uint32_t stored_epoch() const { return stored_.epoch(); }
  // Why it can store nothing, if so.
  [[nodiscard]] const std::string& trouble() const;

  void GiveLease() { quiet_until_ = Now() + kLease; }
  void ForgetLeases() { quiet_until_ = {}; }
  [[nodiscard]] bool owes_lease() const { return Now() < quiet_until_; }

  void Leave() { leaving_ = true; }
  [[nodiscard]] bool is_leaving() const { return leaving_; }

  [[nodiscard]] peer::Report Report() const;
  // Asks etcd for the next epoch, if this node may have it.
  void TakeOver();

 private:
  World& world_;
  const peer::Node node_;
  const uint64_t run_;
  const Millis silence_;
  Register register_;
  Millis quiet_until_{};
  bool leaving_ = false;

  peer::Badge stored_;  // by this process, which also makes sure of the history
  bool saving_ = false;
  Millis next_save_{};
  std::string save_error_;
};

inline peer::Reply ReplyWith(peer::Reply::Outcome outcome, std::string reason = "") {
  peer::Reply reply;
  reply.set_outcome(outcome);
  reply.set_reason(std::move(reason));
  return reply;
}

}  // namespace pangolin::replication
