// One epoch of this node as primary: from levelling the members' logs to handing over.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "server/daemon/replication/roster.h"

namespace pangolin::replication {

// It writes nothing until the log of every member is a part of its own. So the members' logs differ
// only in length, and what all of them have is in that of every later primary.
class Primary : public std::enable_shared_from_this<Primary> {
 public:
  // See Roster's.
  Primary(Self& self, uint64_t former, Millis former_trusted_at);

  void Tick();
  absl::Status HandOver(const std::string& name);

  Roster& roster() { return roster_; }
  [[nodiscard]] const Roster& roster() const { return roster_; }
  [[nodiscard]] const View& view() const { return view_; }
  [[nodiscard]] uint32_t epoch() const { return epoch_; }
  // Whether it is handing over, or has a member to which it could.
  [[nodiscard]] bool has_successor() const { return successor_ != 0 || BestSuccessor() != nullptr; }

 private:
  enum class Phase : uint8_t { kLevelling, kStarting, kLeading };

  void Level();
  void Pull(const Link& link);
  void OnPulled(const peer::Position& after, uint64_t from, peer::Reply reply);
  void RaiseFloor();
  void Commit();
  void ConsiderHandover();
  void BeginHandover(uint64_t successor);
  void Resign(uint64_t successor);
  [[nodiscard]] const Link* BestSuccessor() const;
  [[nodiscard]] bool MaySwap() const;
  void Show();
  void Send();
  // Wraps a callback, so that it is dropped once the epoch is over.
  template <typename Callback>
  auto WhileAlive(Callback callback) {
    return [alive = weak_from_this(), callback](auto&& outcome) {
      if (const auto kept = alive.lock()) callback(std::forward<decltype(outcome)>(outcome));
    };
  }

  Self& self_;
  const uint32_t epoch_;
  Roster roster_;
  Phase phase_ = Phase::kLevelling;
  bool working_ = false;  // on a pull, or on the floor
  Millis next_work_{};
  uint64_t sequence_ = 0;

  uint64_t floor_millis_ = 0;  // that all are to store
  peer::Position committed_;
  uint64_t committed_floor_millis_ = 0;
  View view_;

  uint64_t successor_ = 0;
  Millis drain_until_{};
  std::optional<Millis> resigned_at_;
};

}  // namespace pangolin::replication
