// How to wait for what usually takes microseconds, and now and then as long as a disk does.
#pragma once

#include <algorithm>
#include <chrono>
#include <thread>

namespace pangolin::kv {

// It counts rounds and not time, so that a seed replays the same waits in the simulator.
class Backoff {
 public:
  void Wait() {
    for (int spins = 0; spins < kSpinsPerRound; ++spins) __builtin_ia32_pause();
    if (rounds_ >= kSpinRounds) std::this_thread::yield();
    if (is_long()) std::this_thread::sleep_for(std::chrono::microseconds(rounds_ / 4));
    Count();
  }
  // For a try in vain, which counts as a round.
  void Count() { rounds_ = std::min(rounds_ + 1, kMostRounds); }

  // Whether the wait has outlasted a commit on persistent memory. From then on it sleeps.
  [[nodiscard]] bool is_long() const { return rounds_ >= kShortRounds; }

 private:
  static constexpr int kSpinsPerRound = 16;
  static constexpr int kSpinRounds = 48;
  static constexpr int kShortRounds = 256;
  static constexpr int kMostRounds = 4000;

  int rounds_ = 0;
};

}  // namespace pangolin::kv
