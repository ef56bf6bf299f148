#include "server/daemon/replication/register.h"

#include <utility>

namespace pangolin::replication {
namespace {

constexpr Millis kPollPeriod{250};
constexpr Millis kSwapPause{100};

// What it would mean if etcd held `value` after this node had come to know the other two.
Register::Fault FaultOf(const World::Value& value, const peer::Badge& badge,
                        const World::Value& known) {
  using Fault = Register::Fault;
  if (badge.epoch() == 0) return Fault::kNone;
  if (!value) return Fault::kWiped;
  if (value->id() != badge.cluster()) return Fault::kForeign;
  if (value->forced_epoch() > badge.epoch()) return Fault::kNone;
  if (value->epoch() < badge.epoch() || value->changes() < badge.changes()) return Fault::kRestored;
  // An etcd that has gone back gives out its epochs again.
  if (known && known->epoch() == value->epoch() && known->primary_run() != value->primary_run()) {
    return Fault::kRestored;
  }
  const bool forked = value->changes() == badge.changes() &&
                      (value->epoch() != badge.epoch() || (known && *known != *value));
  return forked ? Fault::kRestored : Fault::kNone;
}

}  // namespace

void Register::Poll() {
  if (reading_ || world_.Now() < next_read_) return;
  reading_ = true;
  const bool surely = std::exchange(suspicious_, false);
  world_.ReadEtcd(surely, [this, hear = Hear(surely)](const absl::StatusOr<World::Value>& value) {
    reading_ = false;
    hear(value);
    next_read_ = world_.Now() + (suspicious_ ? Millis() : kPollPeriod);
  });
}

// A heartbeat may bring a newer value while the call is under way, which says nothing against etcd.
World::Answered Register::Hear(bool surely) {
  return
      [this, surely, badge = badge_, known = config_](const absl::StatusOr<World::Value>& value) {
        reach_ = value.status();
        if (!value.ok()) return;
        seen_ = *value;
        if (const Fault fault = FaultOf(*value, badge, known); fault != Fault::kNone) {
          if (surely) fault_ = fault;
          suspicious_ = fault_ != fault;
        } else if (!*value) {
          if (!is_bound()) config_.reset();
        } else {
          if (config_ && *config_ == **value && surely) fault_ = Fault::kNone;
          suspicious_ = fault_ != Fault::kNone && config_ && *config_ == **value;
          Offer(**value);
        }
      };
}

// Once etcd has gone back, its values may come from nodes that know less, however far they count.
void Register::Offer(const peer::Config& config) {
  if (!is_bound()) {
    // It has nothing to lose by an old value, and must not cling to one that etcd has lost.
    config_ = config;
    if (config.id() == badge_.cluster()) Adopt(config);
  } else if (FaultOf(config, badge_, config_) != Fault::kNone) {
    return;
  } else if (config.forced_epoch() > badge_.epoch()) {
    fault_ = Fault::kNone;
    badge_.clear_committed();
    Adopt(config);
  } else if (fault_ == Fault::kNone || config.epoch() == badge_.epoch()) {
    Adopt(config);
  }
}

void Register::Adopt(const peer::Config& config) {
  config_ = config;
  badge_.set_cluster(config.id());
  badge_.set_epoch(config.epoch());
  badge_.set_changes(config.changes());
}

void Register::Bind() {
  if (!is_bound()) Adopt(peer::Config(*config_));
}

void Register::Expect(uint64_t cluster) {
  badge_.Clear();
  badge_.set_cluster(cluster);
  config_.reset();
  fault_ = Fault::kNone;
}

void Register::NoteCommitted(const peer::Position& position) {
  if (badge_.committed() < position) *badge_.mutable_committed() = position;
}

bool Register::may_propose() const {
  return !swapping_ && fault_ == Fault::kNone && world_.Now() >= next_swap_;
}

void Register::Propose(peer::Config next) {
  if (!may_propose()) return;
  swapping_ = true;
  next.set_changes(config_->changes() + 1);
  world_.SwapEtcd(config_, next,
                  [this, hear = Hear(true)](const absl::StatusOr<World::Value>& value) {
                    swapping_ = false;
                    if (!value.ok()) next_swap_ = world_.Now() + kSwapPause;
                    hear(value);
                  });
}

void Register::Overwrite(const World::Value& expected, const peer::Config& next, World::Done done) {
  world_.SwapEtcd(
      expected, next,
      [next, hear = Hear(true), done = std::move(done)](const absl::StatusOr<World::Value>& value) {
        hear(value);
        if (!value.ok()) return done(value.status());
        done(*value == next ? absl::OkStatus() : absl::FailedPreconditionError(kLostRace));
      });
}

}  // namespace pangolin::replication
