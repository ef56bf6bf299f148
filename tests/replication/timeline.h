// The true time of a simulated run, its events, and its one source of chance.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <iostream>
#include <random>
#include <stdexcept>
#include <tuple>
#include <utility>
#include <vector>

#include "server/daemon/replication/terms.h"

namespace pangolin::replication {

// A promise was broken. It ends the run.
struct Violation : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void Require(bool holds, const char* otherwise) {
  if (!holds) throw Violation(otherwise);
}

class Timeline {
 public:
  using Action = std::function<void()>;

  Timeline(uint64_t seed, bool traces) : random_(seed), traces_(traces) {}

  [[nodiscard]] Millis now() const { return now_; }

  void After(Millis delay, Action action) {
    events_.push_back({now_ + delay, ++event_count_, std::move(action)});
    std::ranges::push_heap(events_, IsLater);
  }

  void RunFor(Millis span) {
    const Millis end = now_ + span;
    while (!events_.empty() && events_.front().at <= end) {
      std::ranges::pop_heap(events_, IsLater);
      const Event event = std::move(events_.back());
      events_.pop_back();
      now_ = event.at;
      event.action();
    }
    now_ = end;
  }

  // The standard distributions differ between libraries, and a seed should replay on all.
  uint64_t Id() { return random_() | 1; }
  int Between(int least, int most) {
    return least + static_cast<int>(random_() % (most - least + 1));
  }
  int Below(size_t bound) { return static_cast<int>(random_() % bound); }
  bool Percent(int chance) { return chance > 0 && Below(100) < chance; }
  Millis Span(int least, int most) { return Millis(Between(least, most)); }
  int OneOf(std::initializer_list<int> choices) { return choices.begin()[Below(choices.size())]; }

  // Tells runs apart.
  [[nodiscard]] uint64_t event_count() const { return event_count_; }

  template <typename... Parts>
  void Trace(const Parts&... parts) const {
    if (!traces_) return;
    std::cout << now_.count();
    (Print(parts), ...);
    std::cout << '\n';
  }

 private:
  struct Event {
    Millis at;
    uint64_t order;
    Action action;
  };

  static bool IsLater(const Event& one, const Event& other) {
    return std::tie(one.at, one.order) > std::tie(other.at, other.order);
  }

  template <typename Part>
  static void Print(const Part& part) {
    if constexpr (requires { part.ShortDebugString(); }) {
      std::cout << " {" << part.ShortDebugString() << '}';
    } else {
      std::cout << ' ' << part;
    }
  }

  std::mt19937_64 random_;
  const bool traces_;
  Millis now_{};
  uint64_t event_count_ = 0;
  std::vector<Event> events_;
};

}  // namespace pangolin::replication
