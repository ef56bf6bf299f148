// Deadlines on a clock that setting the date does not move.
#pragma once

#include <algorithm>
#include <chrono>

namespace pangolin::client {

using Clock = std::chrono::steady_clock;
using Deadline = Clock::time_point;

// Stands for "never", yet is far from overflowing any clock.
inline constexpr std::chrono::milliseconds kLongestTimeout = std::chrono::years(10);

inline Deadline DeadlineAfter(std::chrono::milliseconds timeout) {
  return Clock::now() + std::clamp(timeout, std::chrono::milliseconds(0), kLongestTimeout);
}

}  // namespace pangolin::client
