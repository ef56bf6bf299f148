#include "tests/replication/judge.h"

namespace pangolin::replication {
namespace {

using State = Judge::State;

// Null is the state before all.
bool Includes(const State* later, const State* earlier) {
  if (earlier == nullptr) return true;
  while (later != nullptr && later->depth > earlier->depth) later = later->parent;
  return later == earlier;
}

bool AreOfOneEra(const peer::Config& one, const peer::Config& other) {
  return one.id() == other.id() && one.forced_epoch() == other.forced_epoch();
}

}  // namespace

const State* Judge::StateAt(uint64_t cluster, const peer::Position& position) const {
  const auto found = by_position_.find({cluster, position.epoch(), position.number()});
  Require(found != by_position_.end(), "a log ends where no primary has written");
  return found->second;
}

const Pool* Judge::PoolOf(uint64_t incarnation) const {
  const auto found = std::ranges::find(pools_, incarnation, &Pool::incarnation);
  return found == pools_.end() ? nullptr : &*found;
}

bool Judge::HasAllShown(const Pool& pool, const Era& era) const {
  if (pool.head().epoch() == 0) return era.shown == nullptr;
  return Includes(StateAt(pool.badge.cluster(), pool.head()), era.shown);
}

void Judge::OnFound(const Pool& pool) {
  states_.push_back({nullptr, 0, pool.items, pool.last_version, pool.base});
  by_position_.insert({{pool.badge.cluster(), 1, pool.base.number()}, &states_.back()});
}

void Judge::OnCommit(uint64_t cluster, const peer::Position& after, const Commit& commit) {
  const State* parent = StateAt(cluster, after);
  State& state = states_.emplace_back(State{parent, parent->depth + 1, parent->items,
                                            std::max(parent->last_version, commit.item.version),
                                            commit.position()});
  commit.ApplyTo(state.items);
  by_position_[{cluster, commit.epoch, commit.end}] = &state;
}

void Judge::CheckItems(const Pool& pool) const {
  if (!pool.badge.complete()) return;
  Require(pool.items == StateAt(pool.badge.cluster(), pool.end())->items,
          "a complete node's keys are not what its log says");
}

void Judge::OnExecuted(const Pool& pool, const peer::Config& config, Call& call) {
  Require(pool.badge.complete(), "a node serves without every key");
  CheckItems(pool);
  call.cluster = config.id();
  call.era = &EraOf(config);
  call.executed_at = time_.now();
  if (call.wrote) origins_[call.item.value] = call.era;
  call.saw = StateAt(pool.badge.cluster(), pool.end());
  if (!Includes(call.saw, call.era->shown)) {
    // A restore may let a node take over that has given the last primary no lease to outwait.
    const bool is_excused = call.era->has_gone_back && !call.wrote &&
                            config.epoch() < call.era->shown->position.epoch();
    if (!is_excused) call.flaw = "an answer lacks a write that was shown before";
    tally_.Note(Seen::kDeposedReader, !call.wrote);
  } else if (!call.found_expired && call.era->expired_values.contains(call.item.value)) {
    call.flaw = "a key that was shown as expired has come back";
  } else if (call.wrote && call.item.version <= call.saw->parent->last_version) {
    call.flaw = "a version has not risen";
  }
}

void Judge::OnAnswer(const Call& call) {
  tally_.Note(Seen::kAnswer);
  Require(call.flaw == nullptr, call.flaw);
  Era& era = *call.era;
  if (!Includes(era.shown, call.saw)) {
    Require(Includes(call.saw, era.shown), "two answers rest on logs that have parted");
    era.shown = call.saw;
  }
  if (call.item.value != 0 && origins_[call.item.value] == &era) {
    const auto shown = shown_values_.insert({{call.cluster, call.item.version}, call.item.value});
    Require(shown.first->second == call.item.value, "a version that was shown is given out again");
  }
  if (call.found_expired) {
    era.expired_values.insert(call.item.value);
    era.expired_millis = std::max(era.expired_millis, call.item.expire_millis);
  }
  if (call.wrote) {
    written_at_ = std::max(written_at_, call.executed_at);
    if (!lost_ && &EraOf(*etcd_) == &era) CheckCopies(call);
  }
  CheckMembers();
}

void Judge::CheckCopies(const Call& write) const {
  Require(CountMembers(*etcd_) >= 2, "a write is answered by a set of one");
  for (const Pool& pool : pools_) {
    Require(!IsMember(*etcd_, pool.incarnation) || pool.badge.complete() ||
                write.executed_at <= pool.refilled_at,
            "a write is answered on the word of a member that lacks keys");
  }
}

// Any member may be the next primary, unless it knows that it lacks keys.
void Judge::CheckMembers() {
  if (lost_) return;
  const Era& era = EraOf(*etcd_);
  for (const peer::Node& node : etcd_->nodes()) {
    const Pool* pool = PoolOf(node.incarnation());
    if (!node.in_sync() || pool == nullptr || !pool->badge.complete()) continue;
    Require(HasAllShown(*pool, era), "a member lacks a write that was shown");
    Require(pool->floor_millis >= era.expired_millis, "a member could revive an expired key");
  }
}

// Whichever member takes over must be able to bring the others up to date. The exception is one
// with a smaller history than the primary's, until it is past the writes that began before it
// joined.
void Judge::CheckHistoryKept() const {
  if (lost_ || has_damaged_log()) return;
  peer::Position latest_base;
  std::optional<peer::Position> least_head;
  for (const Pool& pool : pools_) {
    if (!IsMember(*etcd_, pool.incarnation) || !pool.badge.complete()) continue;
    const auto joined = joined_at_.find(pool.incarnation);
    if (joined == joined_at_.end() || joined->second < pool.end()) {
      latest_base = std::max(latest_base, pool.base);
    }
    least_head = std::min(least_head.value_or(pool.head()), pool.head());
  }
  Require(!least_head || latest_base <= *least_head, "one member lacks history that another needs");
}

void Judge::CheckMayGiveUp(const Pool& pool) {
  Require(lost_ || !IsMember(*etcd_, pool.incarnation) || etcd_->epoch() != pool.badge.epoch(),
          "a member gives up its copy");
}

void Judge::CheckSuccession(const peer::Config& last, const peer::Config& next) {
  Require(CountMembers(next) >= std::min<int64_t>(2, CountMembers(last)), "the set shrinks to one");
  Require(IsMember(last, next.primary()), "a node that is not in sync takes over");
  const Pool* primary = PoolOf(next.primary());
  tally_.Note(Seen::kRemoval, next.removed_size() > last.removed_size());
  for (const peer::Node& node : next.nodes()) {
    if (!node.in_sync() || IsMember(last, node.incarnation())) continue;
    Require(!IsRemoved(last, node.incarnation()), "a node that was removed is back");
    const Pool* joiner = PoolOf(node.incarnation());
    tally_.Note(Seen::kReplacedJoiner, joiner == nullptr);
    if (joiner != nullptr &&
        (primary == nullptr || joiner->history_blocks < primary->history_blocks)) {
      joined_at_[node.incarnation()] = primary == nullptr ? joiner->end() : primary->end();
    }
  }
  if (next.epoch() == last.epoch()) return;
  const State* shown = EraOf(next).shown;
  tally_.Note(Seen::kSecondFailover, written_at_ < taken_over_at_ && primary != nullptr &&
                                         shown != nullptr &&
                                         primary->badge.committed() < shown->position);
  taken_over_at_ = time_.now();
}

void Judge::OnSwap(const peer::Config& next) {
  if (etcd_ && AreOfOneEra(*etcd_, next)) {
    CheckSuccession(*etcd_, next);
  } else if (!lost_ || !AreOfOneEra(*lost_, next)) {
    tally_.Note(Seen::kForce, next.forced_epoch() != 0);
    lost_.reset();
  }
  etcd_ = next;
  const auto was_member = [&](const peer::Node& node) {
    return node.in_sync() && IsMember(*lost_, node.incarnation());
  };
  if (lost_ && std::ranges::none_of(next.nodes(), was_member)) throw Fork();
  CheckMembers();
  CheckHistoryKept();
}

void Judge::OnEtcdLoss(const World::Value& left) {
  EraOf(*etcd_).has_gone_back = true;
  lost_ = std::exchange(etcd_, left);
}

}  // namespace pangolin::replication
