#include "tests/replication/etcd.h"

#include <utility>

namespace pangolin::replication {
namespace {

using Answer = absl::StatusOr<World::Value>;

Answer Silence() { return absl::DeadlineExceededError("no answer"); }

// Not by the operator that is under test.
bool AreEqual(const World::Value& one, const World::Value& other) {
  return one && other ? one->SerializeAsString() == other->SerializeAsString() : !one && !other;
}

}  // namespace

void Etcd::Read(int host, bool surely, World::Answered done) {
  const auto wait = network_.Await<Answer>(std::move(done), Silence);
  network_.Carry(host, kEtcdHost, [this, host, surely, wait] {
    const bool is_stale = !surely && time_.Percent(stale_percent);
    const size_t index = is_stale ? time_.Below(values_.size()) : values_.size() - 1;
    network_.Carry(kEtcdHost, host, [this, wait, index] { wait->End(values_[index]); });
  });
}

void Etcd::Swap(int host, const World::Value& expected, const peer::Config& next,
                World::Answered done) {
  time_.Trace(NameOf(host), "proposes", next);
  const auto wait = network_.Await<Answer>(std::move(done), Silence);
  const auto arrive = [this, host, expected, next, wait] {
    const size_t count = values_.size();
    Decide(expected, next);
    tally_.Note(Seen::kLateSwap, values_.size() > count && wait->is_over());
    network_.Carry(kEtcdHost, host, [wait, now = value()] { wait->End(now); });
  };
  network_.Carry(host, kEtcdHost,
                 [this, arrive, delay = on_swap(host, next)] { time_.After(delay, arrive); });
}

void Etcd::Decide(const World::Value& expected, const peer::Config& next) {
  if (AreEqual(expected, value())) {
    time_.Trace("etcd holds", next);
    values_.emplace_back(next);
    return judge_.OnSwap(next);
  }
  tally_.Note(Seen::kRacingInit, !expected);
  const Pool* pool = judge_.PoolOf(next.primary());
  tally_.Note(Seen::kStaleCandidate, expected && expected->epoch() + 1 == next.epoch() &&
                                         pool != nullptr &&
                                         !judge_.HasAllShown(*pool, judge_.EraOf(next)));
}

void Etcd::Lose(World::Value left) {
  time_.Trace("etcd goes back to", left.value_or(peer::Config()));
  judge_.OnEtcdLoss(left);
  has_lost_ = true;
  values_.push_back(std::move(left));
}

}  // namespace pangolin::replication
