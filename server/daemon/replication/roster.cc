#include "server/daemon/replication/roster.h"

#include <ranges>
#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin::replication {
namespace {

using peer::Reply;

constexpr size_t kMostNodes = 9;
constexpr int kMostRemoved = 32;

}  // namespace

Roster::Roster(Self& self, uint64_t former, Millis former_trusted_at)
    : self_(self), unstuck_at_(self.Now()) {
  for (const peer::Node& node : self.config().nodes()) {
    if (node.incarnation() == self.incarnation()) continue;
    Add(node, node.incarnation() == former ? former_trusted_at : self.Now());
  }
}

Roster::Seat& Roster::Add(const peer::Node& node, Millis heard_at) {
  for (Seat& seat : seats_) seat.is_replaced |= seat.link->node().name() == node.name();
  return seats_.emplace_back(Seat{.link = std::make_shared<Link>(self_, node, heard_at)});
}

const Roster::Seat* Roster::Find(const std::string& name) const {
  for (const Seat& seat : seats_ | std::views::reverse) {
    if (seat.link->node().name() == name) return &seat;
  }
  return nullptr;
}

bool Roster::IsBad(const Seat& seat) {
  const Link& link = *seat.link;
  return seat.is_replaced || seat.is_removed || link.is_silent() || link.report().leaving() ||
         (link.was_heard() && !link.report().complete()) || !link.trouble().empty();
}

bool Roster::IsGood(const Seat& seat) {
  return seat.is_member && seat.link->acked().epoch() != 0 && !IsBad(seat);
}

int64_t Roster::CountGood() const { return std::ranges::count_if(seats_, IsGood); }

bool Roster::IsLastHope(const Seat& seat) const {
  return std::ranges::all_of(seats_, [&](const Seat& other) {
    return &other == &seat || !other.is_member || IsBad(other);
  });
}

const Link* Roster::FindStranded() const {
  for (const Seat& seat : seats_) {
    const Link& link = *seat.link;
    if (!seat.is_member || !link.is_stranded() || link.is_silent()) continue;
    const peer::Report& report = link.report();
    const bool may_lead = report.complete() && !report.leaving() && report.trouble().empty();
    if (may_lead && IsLastHope(seat)) return &link;
  }
  return nullptr;
}

bool Roster::GiveUpTailOf(uint64_t incarnation) {
  return std::ranges::any_of(seats_, [&](const Seat& seat) {
    return seat.link->node().incarnation() == incarnation && seat.link->GiveUpTail();
  });
}

// An earlier primary may serve on this node's lease, and has none from a joiner. A joiner's history
// may begin as late as its mark, so it could not lead a member that has yet to get there.
bool Roster::IsReady(const Seat& seat) const {
  const auto lags = [&](const Seat& any) {
    return any.is_awaited && !IsBad(any) && any.link->acked() < seat.mark;
  };
  return seat.is_awaited && !seat.is_member && !IsBad(seat) && !self_.owes_lease() &&
         std::ranges::none_of(seats_, lags) &&
         seat.link->acked_floor_millis() >= seat.mark_floor_millis;
}

void Roster::Update(uint64_t floor_millis) {
  const peer::Config& config = self_.config();
  for (Seat& seat : seats_) {
    const bool was_member =
        std::exchange(seat.is_member, IsMember(config, seat.link->node().incarnation()));
    if (seat.proposed_at != config.changes()) seat.proposed_at.reset();
    if (seat.is_member || seat.proposed_at) {
      seat.is_awaited = true;
    } else if (was_member || IsBad(seat)) {
      seat.is_awaited = false;
      seat.rounds = 0;
    } else if (!seat.is_awaited) {
      Pace(seat, floor_millis);
    }
  }
  // A removal lapses if the set can no longer spare the node, which would else be of no use in it.
  if (CountGood() == 0) {
    for (Seat& seat : seats_) seat.is_removed &= !seat.is_member;
  }
  std::erase_if(seats_, [&](const Seat& seat) {
    const bool listed = FindNode(config, seat.link->node().incarnation()) != nullptr;
    const bool gone = seat.is_replaced || IsRemoved(config, seat.link->node().incarnation());
    return !seat.is_awaited && !listed && gone;
  });
}

// Every answer waits for a joiner from the moment that it is awaited, so that comes only when it
// takes little time to catch up, or if it never would beside the writers.
void Roster::Pace(Seat& seat, uint64_t floor_millis) {
  constexpr Millis kShortRound{200};
  constexpr int kMostRounds = 10;
  const Link& link = *seat.link;
  if (!link.is_matched() || link.acked().epoch() == 0) return;
  if (seat.rounds > 0 && link.acked() < seat.mark) return;
  seat.is_awaited =
      seat.rounds > 0 && (self_.Now() - seat.marked_at <= kShortRound || seat.rounds > kMostRounds);
  seat.mark = self_.facts().head;
  seat.mark_floor_millis = floor_millis;
  seat.marked_at = self_.Now();
  ++seat.rounds;
}

peer::Config Roster::Wanted() const {
  const peer::Config& config = self_.config();
  const bool has_second =
      std::ranges::any_of(seats_, [&](const Seat& seat) { return IsGood(seat) || IsReady(seat); });
  peer::Config next = config;
  next.clear_nodes();
  *next.add_nodes() = *FindNode(config, self_.incarnation());
  for (const Seat& seat : seats_) {
    peer::Node node = seat.link->node();
    node.set_in_sync(seat.is_member ? !IsBad(seat) || !has_second : IsReady(seat));
    const bool is_known = seat.link->was_heard() || FindNode(config, node.incarnation()) != nullptr;
    if (seat.is_removed && !node.in_sync()) {
      if (!IsRemoved(next, node.incarnation())) next.add_removed(node.incarnation());
    } else if (node.in_sync() || (is_known && !seat.is_replaced)) {
      *next.add_nodes() = node;
    }
  }
  if (next.removed_size() > kMostRemoved) next.mutable_removed()->erase(next.removed().begin());
  return next;
}

// A swap that has not been answered may land until the value changes, so even a value that is as
// wanted is replaced then.
void Roster::Propose() {
  const peer::Config& config = self_.config();
  peer::Config next = Wanted();
  const auto is_in = [&](const Seat& seat) {
    return IsMember(next, seat.link->node().incarnation());
  };
  const auto holds_up = [&](const Seat& seat) { return seat.is_awaited && IsBad(seat); };
  if (std::ranges::none_of(seats_, [&](const Seat& s) { return holds_up(s) && !is_in(s); })) {
    unstuck_at_ = self_.Now();
  }
  const bool is_open = std::ranges::any_of(seats_, [](const Seat& s) { return !!s.proposed_at; });
  if (!self_.etcd().may_propose() || (!is_open && next == config)) return;
  for (Seat& seat : seats_) {
    if (!seat.is_member && is_in(seat)) seat.proposed_at = config.changes();
  }
  self_.etcd().Propose(std::move(next));
}

std::string Roster::Objection(const peer::Knock& knock) const {
  const peer::Node& node = knock.node();
  if (IsRemoved(self_.config(), node.incarnation())) return "it has been removed from the cluster";
  const auto clash = [&](const peer::Node& other) -> std::string {
    if (other.name() == node.name()) {
      return absl::StrCat("the name ", node.name(), " is in use by the node at ", other.address());
    }
    if (other.incarnation() != node.incarnation()) return "";
    return absl::StrCat("its pool is a copy of that of node ", other.name());
  };
  if (std::string why = clash(self_.node()); !why.empty()) return why;
  bool is_known = false;
  for (const Seat& seat : seats_) {
    const peer::Node& other = seat.link->node();
    is_known |= other.incarnation() == node.incarnation();
    if (other.address() == node.address() || !seat.link->was_heard() || seat.link->is_silent()) {
      continue;
    }
    if (std::string why = clash(other); !why.empty()) return why;
  }
  if (is_known) return "";
  if (knock.pool_bytes() < self_.facts().needed_bytes) {
    return absl::StrCat("its pool is too small: it has ", knock.pool_bytes(),
                        " bytes, and a copy needs ", self_.facts().needed_bytes);
  }
  const bool fits = seats_.size() + 1 < kMostNodes || Find(node.name()) != nullptr;
  return fits ? "" : absl::StrCat("the cluster has ", kMostNodes, " nodes, which is the most");
}

Reply Roster::OnKnock(const peer::Knock& knock) {
  if (std::string why = Objection(knock); !why.empty()) {
    return ReplyWith(Reply::REFUSED, std::move(why));
  }
  const peer::Node& node = knock.node();
  const auto seat = std::ranges::find(
      seats_, node.incarnation(), [](const Seat& some) { return some.link->node().incarnation(); });
  if (seat == seats_.end()) {
    Add(node, self_.Now());
    return ReplyWith(Reply::DONE);
  }
  Link& link = *seat->link;
  const bool in_vain = link.node().address() == node.address() && link.is_silent();
  link.MoveTo(node);
  for (Seat& other : seats_) {
    if (other.link->node().name() == node.name()) other.is_replaced = &other != &*seat;
  }
  if (!in_vain || link.silence().empty()) return ReplyWith(Reply::DONE);
  return ReplyWith(Reply::FAILED,
                   absl::StrCat("the primary cannot reach it at its advertised address ",
                                node.address(), ": ", link.silence()));
}

absl::Status Roster::Remove(const std::string& name) {
  if (name == self_.node().name()) {
    return absl::FailedPreconditionError(
        absl::StrCat(name, " is the primary: hand over to another node first"));
  }
  if (Find(name) == nullptr) return absl::NotFoundError(absl::StrCat("there is no node ", name));
  const auto is_it = [&](const Seat& seat) { return seat.link->node().name() == name; };
  const auto count = [&](auto holds) { return std::ranges::count_if(seats_, holds); };
  if (count([&](const Seat& seat) { return is_it(seat) && seat.is_member; }) > 0 &&
      count([&](const Seat& seat) { return !is_it(seat) && IsGood(seat); }) == 0) {
    return absl::FailedPreconditionError(
        absl::StrCat("without ", name, " only one node would be in sync: add another first"));
  }
  for (Seat& seat : seats_) seat.is_removed |= is_it(seat);
  return absl::OkStatus();
}

}  // namespace pangolin::replication
