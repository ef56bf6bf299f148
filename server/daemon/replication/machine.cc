#include "server/daemon/replication/machine.h"

#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin::replication {
namespace {

using peer::Reply;
using peer::Request;

absl::Status NotPrimary() { return absl::UnavailableError("this node is not the primary"); }

}  // namespace

void Machine::FollowEpoch() {
  const World::Value& config = self_.etcd().config();
  const uint64_t cluster = config ? config->id() : 0;
  const uint32_t epoch = config ? config->epoch() : 0;
  if (cluster == cluster_ && epoch == epoch_) return;
  cluster_ = cluster;
  epoch_ = epoch;
  const uint64_t former = std::exchange(primary_incarnation_, config ? config->primary() : 0);
  // Its view must be gone before a heartbeat of the next epoch is answered.
  if (std::exchange(primary_, nullptr) != nullptr) self_.world().Show({});
  const Millis former_trusted_at = follower_.trusted_at();
  follower_.OnNewEpoch();
  if (config && self_.etcd().is_bound() && config->primary() == self_.incarnation() &&
      config->primary_run() == self_.run()) {
    primary_ = std::make_shared<Primary>(self_, former, former_trusted_at);
  }
}

void Machine::Tick() {
  self_.etcd().Poll();
  FollowEpoch();
  if (!founding_) self_.SaveIfDue();
  if (primary_ != nullptr) return primary_->Tick();
  View view;
  if (self_.etcd().config() && !founding_) {
    follower_.Tick();
    const peer::Node* primary = FindNode(self_.config(), self_.config().primary());
    if (primary != nullptr && follower_.has_primary()) view.primary_address = primary->address();
  }
  self_.world().Show(view);
}

Reply Machine::OnHeartbeat(const peer::Heartbeat& heartbeat) {
  if (heartbeat.to() == self_.incarnation()) {
    self_.etcd().Offer(heartbeat.config());
    FollowEpoch();
  }
  if (primary_ == nullptr) return follower_.OnHeartbeat(heartbeat);
  Reply reply = ReplyWith(Reply::REFUSED, "the primary answers there");
  *reply.mutable_config() = self_.config();
  return reply;
}

void Machine::Handle(Request request, World::Replied respond) {
  if (founding_) return respond(ReplyWith(Reply::NOT_NOW));
  switch (request.kind_case()) {
    case Request::kKnock:
      return respond(primary_ != nullptr && request.knock().cluster() == cluster_
                         ? primary_->roster().OnKnock(request.knock())
                         : ReplyWith(Reply::NOT_NOW, "the node there is not the primary"));
    case Request::kHeartbeat:
      return respond(OnHeartbeat(request.heartbeat()));
    case Request::kOrder:
      if (primary_ != nullptr) return respond(ReplyWith(Reply::NOT_NOW));
      return follower_.OnOrder(std::move(*request.mutable_order()), std::move(respond));
    case Request::kPull:
    case Request::kRead: {
      const bool reads = request.has_read();
      Reply verdict = follower_.CheckEpoch(reads ? request.read().epoch() : request.pull().epoch());
      if (reads && (request.read().to() != self_.incarnation() || !self_.facts().complete)) {
        verdict = ReplyWith(Reply::NOT_NOW, "it does not have every key");
      }
      if (verdict.outcome() != Reply::DONE) return respond(std::move(verdict));
      // The report shows whether another epoch has come while it read.
      return self_.world().LookUp(std::move(request), [this, respond](Reply reply) {
        *reply.mutable_report() = self_.Report();
        respond(std::move(reply));
      });
    }
    default:
      return respond(ReplyWith(Reply::REFUSED, "its release does not know this request"));
  }
}

absl::Status Machine::CheckReadyToFound() const {
  if (founding_) return absl::FailedPreconditionError("another such command is under way");
  if (!self_.facts().trouble.empty()) return absl::FailedPreconditionError(self_.facts().trouble);
  const absl::Status& reach = self_.etcd().reach();
  if (reach.ok()) return absl::OkStatus();
  return absl::UnavailableError(absl::StrCat("etcd cannot be reached: ", reach.message()));
}

World::Done Machine::WhileFounding(World::Done done) {
  founding_ = true;
  return [this, done = std::move(done)](const absl::Status& status) {
    founding_ = false;
    done(status);
  };
}

peer::Config Machine::Alone(uint64_t id, uint32_t epoch, uint64_t changes) const {
  peer::Config config;
  config.set_id(id);
  config.set_changes(changes);
  config.set_epoch(epoch);
  config.set_primary(self_.incarnation());
  config.set_primary_run(self_.run());
  (*config.add_nodes() = self_.node()).set_in_sync(true);
  return config;
}

void Machine::Found(uint64_t id, World::Done done) {
  // The swap of an earlier try may yet land, and must find its pool.
  const peer::Badge& badge = self_.etcd().badge();
  if (badge.cluster() != 0 && badge.epoch() == 0) id = badge.cluster();
  self_.world().Found(id, [this, id, expected = self_.etcd().seen(),
                           done = WhileFounding(std::move(done))](const absl::Status& status) {
    if (!status.ok()) return done(status);
    self_.etcd().Expect(id);
    self_.etcd().Overwrite(expected, Alone(id, 1, 1), done);
  });
}

void Machine::Init(uint64_t id, World::Done done) {
  if (const absl::Status ready = CheckReadyToFound(); !ready.ok()) return done(ready);
  if (self_.etcd().seen()) {
    return done(absl::FailedPreconditionError(
        "the cluster has been set up already, and a node with an empty pool joins it by itself"));
  }
  if (self_.etcd().is_bound()) {
    return done(absl::FailedPreconditionError(
        "this pool belongs to a cluster that etcd does not have. Check --etcd and --cluster. If "
        "etcd was wiped, run cluster force-primary on the node that was primary last"));
  }
  Found(id, std::move(done));
}

void Machine::ForcePrimary(uint64_t id, World::Done done) {
  // Past any that nodes which are away may have stored.
  constexpr uint32_t kLeap = 1000;
  if (const absl::Status ready = CheckReadyToFound(); !ready.ok()) return done(ready);
  Register& etcd = self_.etcd();
  if (!etcd.is_bound()) return Found(id, std::move(done));
  const peer::Badge& badge = etcd.badge();
  const bool is_ours = etcd.seen() && etcd.seen()->id() == badge.cluster();
  const peer::Config old = is_ours ? *etcd.seen() : peer::Config();
  // By chance too, since etcd may have lost an earlier leap from the same epoch.
  const uint32_t leap = kLeap + id % kLeap;
  peer::Config next = Alone(badge.cluster(), std::max(badge.epoch(), old.epoch()) + leap,
                            std::max(badge.changes(), old.changes()) + kLeap);
  next.set_forced_epoch(next.epoch());
  for (const uint64_t removed : old.removed()) {
    if (removed != self_.incarnation()) next.add_removed(removed);
  }
  self_.world().SkipVersions([this, next, expected = etcd.seen(),
                              done = WhileFounding(std::move(done))](const absl::Status& status) {
    if (!status.ok()) return done(status);
    // Only now is no order left that could give up its keys.
    if (!self_.facts().complete) {
      return done(absl::FailedPreconditionError(
          "this node was still copying, so it has no whole state of the store: use another"));
    }
    self_.etcd().Overwrite(expected, next, done);
  });
}

absl::Status Machine::HandOver(const std::string& name) {
  return primary_ != nullptr ? primary_->HandOver(name) : NotPrimary();
}

absl::Status Machine::Remove(const std::string& name) {
  return primary_ != nullptr ? primary_->roster().Remove(name) : NotPrimary();
}

bool Machine::HasLeft() const {
  if (primary_ != nullptr) return !primary_->has_successor();
  const World::Value& config = self_.etcd().config();
  return !config || !IsMember(*config, self_.incarnation()) || CountMembers(*config) <= 2;
}

}  // namespace pangolin::replication
