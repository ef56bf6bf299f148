#include "engine/kv/history/leash.h"

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

absl::Status Alone() {
  return absl::UnavailableError("a write needs two nodes, and no other is in sync and working");
}

}  // namespace

absl::Status Leash::SlowRefusal() const {
  const std::scoped_lock lock(mutex_);
  return refusal_.ok() && !limits_.may_wait ? Alone() : refusal_;
}

void Leash::Refuse(const absl::Status& why) {
  const std::scoped_lock lock(mutex_);
  refusal_ = why;
  refuses_ = !why.ok() || !limits_.may_wait;
}

void Leash::Set(const Replica::Limits& limits) {
  const std::scoped_lock lock(mutex_);
  limits_ = limits;
  // Every write reads these, so they are left alone if they can be.
  if (const bool refuses = !refusal_.ok() || !limits.may_wait; refuses_ != refuses) {
    refuses_ = refuses;
  }
  if (window_blocks_ != limits.window_blocks) window_blocks_ = limits.window_blocks;
  if (spare_bytes_ != limits.spare_bytes) spare_bytes_ = limits.spare_bytes;
}

void Leash::HoldUntil(uint64_t number) {
  const std::scoped_lock lock(mutex_);
  held_until_ = number;
}

// The block before the first that a node lacks stays too, since it vouches for that node's place.
absl::StatusOr<Leash::Verdict> Leash::Judge(uint64_t end) const {
  const std::scoped_lock lock(mutex_);
  PGL_RETURN_IF_ERROR(refusal_);
  if (limits_.committed >= held_until_ && end < limits_.committed + limits_.window_blocks) {
    return end < limits_.keep_from + limits_.window_blocks ? Verdict::kGo : Verdict::kWaitForOthers;
  }
  if (limits_.may_wait) return Verdict::kWaitForMembers;
  return Alone();
}

}  // namespace pangolin::kv
