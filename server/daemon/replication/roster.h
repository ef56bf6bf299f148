// Whom the primary waits for, and whom it proposes for the in-sync set.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/daemon/replication/link.h"

namespace pangolin::replication {

// Those that are awaited always include every member that etcd has, or may come to have through a
// swap of this primary that is still on its way.
class Roster {
 public:
  struct Seat {
    std::shared_ptr<Link> link;
    bool is_member = false;  // in the newest value that is known
    bool is_awaited = false;
    std::optional<uint64_t> proposed_at;  // the change count that a swap with it expects
    bool is_replaced = false;             // another pool has come under its name
    bool is_removed = false;

    // A joiner works towards these: first in rounds, and the last time while it is awaited.
    peer::Position mark;
    uint64_t mark_floor_millis = 0;
    Millis marked_at{};
    int rounds = 0;
  };

  // `former` is the primary of the epoch before. It counts as silent since `former_trusted_at`, or
  // one that can speak but not hear would take over again before it was put out.
  Roster(Self& self, uint64_t former, Millis former_trusted_at);

  // Takes in the newest value, and the joiners that are nearly up to date.
  void Update(uint64_t floor_millis);
  // Asks etcd for any change that is due.
  void Propose();

  peer::Reply OnKnock(const peer::Knock& knock);
  absl::Status Remove(const std::string& name);

  [[nodiscard]] const std::vector<Seat>& seats() const { return seats_; }
  // The newest of that name, or null.
  [[nodiscard]] const Seat* Find(const std::string& name) const;
  // Whether it is a member that answers, and has a part of the primary's log.
  [[nodiscard]] static bool IsGood(const Seat& seat);
  [[nodiscard]] int64_t CountGood() const;
  // Whether every other member is failing.
  [[nodiscard]] bool IsLastHope(const Seat& seat) const;
  // The last member, if it must lead, since the primary can neither feed it nor do without.
  [[nodiscard]] const Link* FindStranded() const;
  // See Link's.
  bool GiveUpTailOf(uint64_t incarnation);
  // For how long it has tried in vain to put a member out.
  [[nodiscard]] Millis stuck_for() const { return self_.Now() - unstuck_at_; }

 private:
  [[nodiscard]] static bool IsBad(const Seat& seat);
  [[nodiscard]] bool IsReady(const Seat& seat) const;
  [[nodiscard]] peer::Config Wanted() const;
  [[nodiscard]] std::string Objection(const peer::Knock& knock) const;
  Seat& Add(const peer::Node& node, Millis heard_at);
  void Pace(Seat& seat, uint64_t floor_millis);

  Self& self_;
  std::vector<Seat> seats_;
  Millis unstuck_at_;
};

}  // namespace pangolin::replication
