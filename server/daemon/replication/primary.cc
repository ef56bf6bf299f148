#include "server/daemon/replication/primary.h"

#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin::replication {
namespace {

using peer::Reply;
using Seat = Roster::Seat;

constexpr Millis kWorkPause{100};
constexpr Millis kLongestDrain{2000};

}  // namespace

Primary::Primary(Self& self, uint64_t former, Millis former_trusted_at)
    : self_(self), epoch_(self.config().epoch()), roster_(self, former, former_trusted_at) {}

void Primary::Tick() {
  floor_millis_ = std::max(floor_millis_, self_.facts().floor_millis);
  roster_.Update(floor_millis_);
  // It may have given up its keys while its swap was on the way.
  if (!self_.facts().complete && !resigned_at_) Resign(0);
  if (self_.stored_epoch() == epoch_ && !resigned_at_) {
    if (phase_ == Phase::kLevelling) Level();
    RaiseFloor();
    Commit();
    ConsiderHandover();
  }
  Show();
  if (!resigned_at_) {
    if (successor_ == 0 && self_.stored_epoch() == epoch_) roster_.Propose();
  } else if (self_.Now() - *resigned_at_ > 2 * kSilence) {
    self_.TakeOver();
  }
  Send();
}

void Primary::Level() {
  if (working_ || self_.Now() < next_work_) return;
  bool is_level = true;
  for (const Seat& seat : roster_.seats()) {
    if (!seat.is_awaited) continue;
    if (seat.link->is_longer() && !seat.link->is_silent()) return Pull(*seat.link);
    is_level &= seat.link->is_matched();
  }
  if (!is_level || self_.owes_lease() || CountMembers(self_.config()) < 2) return;
  phase_ = Phase::kStarting;
  self_.world().Lead(epoch_, WhileAlive([this](const absl::Status& status) {
                       phase_ = status.ok() ? Phase::kLeading : Phase::kLevelling;
                       if (!status.ok()) next_work_ = self_.Now() + kWorkPause;
                     }));
}

void Primary::Pull(const Link& link) {
  working_ = true;
  peer::Request request;
  request.mutable_pull()->set_epoch(epoch_);
  *request.mutable_pull()->mutable_after() = self_.facts().head;
  auto done = [this, after = self_.facts().head, from = link.node().incarnation(),
               run = link.report().run()](Reply reply) {
    // Another pool may have come to that address, and its log is no member's.
    if (reply.report().run() != run) reply.Clear();
    OnPulled(after, from, std::move(reply));
  };
  self_.world().Call(link.node().address(), std::move(request), WhileAlive(done));
}

// A node that cannot have all that a member has must not lead it, unless that one cannot lead
// either.
void Primary::OnPulled(const peer::Position& after, uint64_t from, Reply reply) {
  if (reply.outcome() != Reply::DONE || reply.report().stored_epoch() != epoch_ ||
      reply.entries().empty() || self_.etcd().badge().epoch() != epoch_) {
    working_ = false;
    next_work_ = self_.Now() + kWorkPause;
    if (reply.outcome() == Reply::NOT_KEPT && !roster_.GiveUpTailOf(from)) Resign(from);
    return;
  }
  peer::Order order;
  order.set_kind(peer::Order::APPEND);
  order.set_epoch(epoch_);
  *order.mutable_head() = after;
  order.mutable_entries()->Swap(reply.mutable_entries());
  self_.world().CarryOut(std::move(order), WhileAlive([this, from](const Reply& applied) {
                           working_ = false;
                           if (applied.outcome() != Reply::DONE) Resign(from);
                         }));
}

void Primary::RaiseFloor() {
  const Facts& facts = self_.facts();
  if (facts.expired_millis > floor_millis_) {
    floor_millis_ = std::max(facts.expired_millis, facts.time_millis);
  }
  if (facts.floor_millis >= floor_millis_ || working_ || self_.Now() < next_work_) return;
  working_ = true;
  self_.world().SaveFloor(floor_millis_, WhileAlive([this](const absl::Status& status) {
                            working_ = false;
                            if (!status.ok()) next_work_ = self_.Now() + kWorkPause;
                          }));
}

void Primary::Commit() {
  peer::Position least = self_.facts().head;
  uint64_t least_floor = self_.facts().floor_millis;
  for (const Seat& seat : roster_.seats()) {
    if (!seat.is_awaited) continue;
    least = std::min(least, seat.link->acked());
    least_floor = std::min(least_floor, seat.link->acked_floor_millis());
  }
  committed_ = std::max(committed_, least);
  committed_floor_millis_ = std::max(committed_floor_millis_, least_floor);
  self_.etcd().NoteCommitted(committed_);
}

const Link* Primary::BestSuccessor() const {
  const Link* best = nullptr;
  const auto merit = [](const Link& link) {
    return std::pair(link.report().sound(), link.acked());
  };
  for (const Seat& seat : roster_.seats()) {
    if (Roster::IsGood(seat) && (best == nullptr || merit(*best) < merit(*seat.link))) {
      best = seat.link.get();
    }
  }
  return MaySwap() ? best : nullptr;
}

bool Primary::MaySwap() const {
  return self_.etcd().reach().ok() && self_.etcd().fault() == Register::Fault::kNone;
}

absl::Status Primary::HandOver(const std::string& name) {
  if (name == self_.node().name()) return absl::OkStatus();
  const Seat* seat = roster_.Find(name);
  if (seat == nullptr) return absl::NotFoundError(absl::StrCat("there is no node ", name));
  if (!Roster::IsGood(*seat) || !seat->link->report().sound()) {
    return absl::FailedPreconditionError(absl::StrCat(name, " is not in sync, or is failing"));
  }
  if (successor_ != 0) return absl::FailedPreconditionError("a handover is under way already");
  if (BestSuccessor() == nullptr) {
    return absl::UnavailableError("a handover needs etcd, which is away or has lost the cluster");
  }
  BeginHandover(seat->link->node().incarnation());
  return absl::OkStatus();
}

void Primary::BeginHandover(uint64_t successor) {
  successor_ = successor;
  drain_until_ = self_.Now() + kLongestDrain;
}

void Primary::ConsiderHandover() {
  if (successor_ != 0) {
    // The view must have turned calls away before it is known that none is left.
    const bool drained = !view_.admits && !self_.facts().busy;
    if (drained || self_.Now() >= drain_until_) Resign(successor_);
    return;
  }
  if (const Link* stranded = roster_.FindStranded(); stranded != nullptr && MaySwap()) {
    return Resign(stranded->node().incarnation());
  }
  const Link* best = BestSuccessor();
  if (best == nullptr) return;
  // With one other member, a primary that can store nothing is still of more use than none.
  const bool is_failing = !self_.trouble().empty() && roster_.CountGood() >= 2;
  if (self_.is_leaving() || is_failing || (!self_.facts().sound && best->report().sound())) {
    BeginHandover(best->node().incarnation());
  }
}

void Primary::Resign(uint64_t successor) {
  successor_ = successor;
  resigned_at_ = self_.Now();
}

void Primary::Show() {
  const Facts& facts = self_.facts();
  // A set of one takes no writes, so it has nothing to show that it could lose.
  const bool is_alone = phase_ == Phase::kLevelling && CountMembers(self_.config()) == 1 &&
                        self_.stored_epoch() == epoch_ && !self_.owes_lease();
  const bool is_open = phase_ == Phase::kLeading || is_alone;
  View view{.epoch = (is_open || view_.epoch != 0) && !resigned_at_ ? epoch_ : 0,
            .admits = is_open && successor_ == 0 && !resigned_at_,
            .committed = committed_.number(),
            .floor_millis = committed_floor_millis_,
            .lease_until = Millis::max(),
            .keep_from = facts.head.number(),
            .window_blocks = facts.history_blocks};
  view.takes_writes = view.admits && phase_ == Phase::kLeading && roster_.CountGood() > 0;
  for (const Seat& seat : roster_.seats()) {
    const Link& link = *seat.link;
    view.keep_from = std::min(view.keep_from, link.reading_from().value_or(view.keep_from));
    if (!seat.is_awaited) continue;
    view.lease_until = std::min(view.lease_until, link.lease_until());
    view.keep_from = std::min(view.keep_from, std::max(link.acked(), committed_).number());
    if (!link.was_heard()) continue;
    view.window_blocks = std::min(view.window_blocks, link.report().history_blocks());
    const uint64_t room = RoomIn(link.report().pool_bytes(), link.report().history_blocks());
    if (seat.is_member) view.room_bytes = std::max(view.room_bytes, room);
  }
  view.room_bytes = std::min(view.room_bytes, RoomIn(facts.pool_bytes, facts.history_blocks));
  view_ = std::move(view);
  self_.world().Show(view_);
}

void Primary::Send() {
  const bool cannot_begin = phase_ != Phase::kLeading && !self_.trouble().empty();
  peer::Heartbeat heartbeat;
  *heartbeat.mutable_config() = self_.config();
  // Another member may reach etcd, though this node does not.
  heartbeat.set_able(!resigned_at_ && !cannot_begin && roster_.stuck_for() < kSilence);
  heartbeat.set_sound(self_.facts().sound && self_.facts().complete);
  heartbeat.set_successor(resigned_at_ ? successor_ : 0);
  heartbeat.set_released(resigned_at_ && !self_.owes_lease());
  heartbeat.set_history_blocks(self_.facts().history_blocks);
  heartbeat.set_time_millis(self_.facts().time_millis);
  for (const Seat& seat : roster_.seats()) {
    seat.link->Beat(heartbeat);
    if (self_.stored_epoch() != epoch_ || resigned_at_) continue;
    seat.link->Ship({.committed = committed_,
                     .floor_millis = floor_millis_,
                     .may_pull = phase_ == Phase::kLevelling,
                     .is_awaited = seat.is_awaited,
                     .is_last = roster_.IsLastHope(seat),
                     .sequence = &sequence_});
  }
}

}  // namespace pangolin::replication
