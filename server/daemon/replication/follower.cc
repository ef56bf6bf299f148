#include "server/daemon/replication/follower.h"

#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin::replication {
namespace {

using peer::Order;
using peer::Reply;

constexpr Millis kKnockPeriod = 3 * kHeartbeatPeriod;

}  // namespace

void Follower::OnNewEpoch() {
  trusted_at_ = self_.Now();
  has_heard_ = false;
  successor_ = 0;
  last_knock_ = ReplyWith(Reply::DONE);
  last_sequence_ = 0;
}

std::string Follower::Unfitness(const peer::Config& config) const {
  const Register& etcd = self_.etcd();
  if (etcd.is_bound() && etcd.badge().cluster() != config.id()) {
    return "its pool belongs to another cluster";
  }
  if (etcd.badge().cluster() != config.id() && !self_.facts().empty) {
    return "its pool holds data that is not the cluster's";
  }
  return IsRemoved(config, self_.incarnation()) ? "it has been removed from the cluster" : "";
}

bool Follower::has_primary() const {
  return has_heard_ && successor_ == 0 && self_.Now() - heard_at_ < kSilence;
}

// Members take turns, so that they seldom spoil each other's swap. The first turn is the primary's,
// to put out a member that is cut off. One that has lost keys is last.
Millis Follower::Patience() const {
  constexpr Millis kTurn{150};
  Millis patience = (self_.facts().sound ? 1 : 3) * self_.silence() + kTurn;
  for (const peer::Node& node : self_.config().nodes()) {
    if (node.incarnation() == self_.incarnation()) break;
    if (node.in_sync() && node.incarnation() != self_.config().primary()) patience += kTurn;
  }
  return patience;
}

void Follower::Tick() {
  const peer::Config& config = self_.config();
  if (!Unfitness(config).empty()) return;
  const bool was_primary = config.primary() == self_.incarnation();
  if ((was_primary && self_.facts().sound) || successor_ == self_.incarnation() ||
      self_.Now() - trusted_at_ >= Patience()) {
    self_.TakeOver();
  }
  if (!was_primary && (!has_heard_ || self_.Now() - heard_at_ >= kKnockPeriod)) Knock();
}

void Follower::Knock() {
  const peer::Node* primary = FindNode(self_.config(), self_.config().primary());
  if (knocking_ || self_.Now() < next_knock_ || self_.is_leaving() || primary == nullptr) return;
  knocking_ = true;
  peer::Request request;
  peer::Knock& knock = *request.mutable_knock();
  knock.set_cluster(self_.config().id());
  *knock.mutable_node() = self_.node();
  knock.set_pool_bytes(self_.facts().pool_bytes);
  self_.world().Call(primary->address(), std::move(request), [this](Reply reply) {
    knocking_ = false;
    next_knock_ = self_.Now() + kKnockPeriod;
    if (!has_primary()) last_knock_ = std::move(reply);
  });
}

Reply Follower::OnHeartbeat(const peer::Heartbeat& heartbeat) {
  const peer::Config& theirs = heartbeat.config();
  if (heartbeat.to() != self_.incarnation()) {
    return ReplyWith(Reply::REFUSED,
                     absl::StrCat("another pool answers there, as node ", self_.node().name()));
  }
  if (std::string unfitness = Unfitness(theirs); !unfitness.empty()) {
    return ReplyWith(Reply::REFUSED, std::move(unfitness));
  }
  Register& etcd = self_.etcd();
  const World::Value& ours = etcd.config();
  if (!ours || ours->id() != theirs.id() || ours->epoch() != theirs.epoch() ||
      ours->primary_run() != theirs.primary_run()) {
    Reply reply = ReplyWith(Reply::REFUSED, "it knows of a later state of the cluster");
    if (ours) *reply.mutable_config() = *ours;
    return reply;
  }
  etcd.Bind();
  heartbeat.released() ? self_.ForgetLeases() : self_.GiveLease();
  heard_at_ = self_.Now();
  has_heard_ = true;
  last_knock_ = ReplyWith(Reply::DONE);
  if (heartbeat.able()) trusted_at_ = heard_at_;
  if (heartbeat.successor() != 0) successor_ = heartbeat.successor();
  self_.world().FollowTime(heartbeat.time_millis());
  if (heartbeat.sound() && !self_.facts().sound) Refill();
  Reply reply = ReplyWith(Reply::DONE);
  *reply.mutable_report() = self_.Report();
  return reply;
}

void Follower::Refill() {
  if (working_ || !self_.trouble().empty()) return;
  working_ = true;
  self_.world().Refill([this](const absl::Status&) { working_ = false; });
}

Reply Follower::CheckEpoch(uint32_t epoch) const {
  if (epoch < self_.etcd().badge().epoch()) return ReplyWith(Reply::REFUSED, "the epoch is over");
  const bool stored = epoch != 0 && epoch == self_.stored_epoch() && self_.etcd().config();
  return ReplyWith(stored ? Reply::DONE : Reply::NOT_NOW);
}

// An order may come late or twice, and long after its sender has given up on it.
Reply Follower::Check(const Order& order) const {
  if (Reply reply = CheckEpoch(order.epoch()); reply.outcome() != Reply::DONE) return reply;
  if (order.run() != self_.run() || order.sequence() <= last_sequence_ || working_) {
    return ReplyWith(Reply::NOT_NOW);
  }
  if (order.kind() == Order::PROBE) return ReplyWith(Reply::DONE);
  if (order.head() != self_.facts().head) return ReplyWith(Reply::NOT_NOW);
  if (order.kind() == Order::APPEND) return ReplyWith(Reply::DONE);
  if (IsMember(self_.config(), self_.incarnation()) && self_.facts().complete &&
      !order.as_last_resort()) {
    return ReplyWith(Reply::NOT_NOW);
  }
  if (order.target() < self_.etcd().badge().committed()) {
    return ReplyWith(Reply::REFUSED, "it holds answered writes that the primary lacks");
  }
  return ReplyWith(Reply::DONE);
}

void Follower::OnOrder(Order order, World::Replied respond) {
  Reply verdict = Check(order);
  if (verdict.outcome() != Reply::DONE) return respond(std::move(verdict));
  last_sequence_ = order.sequence();
  if (order.kind() == Order::PROBE) {
    *verdict.mutable_report() = self_.Report();
    return respond(std::move(verdict));
  }
  working_ = true;
  const bool appends = order.kind() == Order::APPEND;
  if (appends) self_.world().FollowTime(order.time_millis());
  auto done = [this, appends, epoch = order.epoch(), committed = order.committed(),
               respond = std::move(respond)](Reply reply) {
    working_ = false;
    if (appends && epoch == self_.etcd().badge().epoch()) {
      self_.etcd().NoteCommitted(std::min(committed, self_.facts().head));
    }
    *reply.mutable_report() = self_.Report();
    respond(std::move(reply));
  };
  self_.world().CarryOut(std::move(order), std::move(done));
}

}  // namespace pangolin::replication
