#include "engine/kv/locks/graveyard.h"

#include <algorithm>
#include <utility>

namespace pangolin::kv {

void Graveyard::Bury(std::shared_ptr<const void> object) {
  constexpr size_t kBurialsPerPhase = 16;
  std::vector<std::shared_ptr<const void>> to_free;  // once the lock has been dropped
  const std::scoped_lock lock(mutex_);
  of_this_phase_.push_back(std::move(object));
  const auto has_old_reader = [&](const Stripe& stripe) {
    return stripe.readers[(phase_ + 1) % 2] != 0;
  };
  if (of_this_phase_.size() < kBurialsPerPhase || std::ranges::any_of(stripes_, has_old_reader)) {
    return;
  }
  to_free = std::exchange(of_last_phase_, std::exchange(of_this_phase_, {}));
  ++phase_;
}

}  // namespace pangolin::kv
