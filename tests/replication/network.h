// Carries messages among the hosts and etcd, badly.
#pragma once

#include <array>
#include <functional>
#include <memory>
#include <string>
#include <utility>

#include "tests/replication/timeline.h"

namespace pangolin::replication {

inline constexpr int kMostHosts = 5;
inline constexpr int kEtcdHost = kMostHosts;

// A host's name is its address too.
inline std::string NameOf(int host) { return {static_cast<char>('a' + host)}; }
inline int HostAt(const std::string& address) { return address[0] - 'a'; }

class Network {
 public:
  struct Weather {
    int lost_percent = 0;
    int late_percent = 0;
    int repeated_percent = 0;
    int slow_millis = 1;  // the most that a message takes which is not late
  };

  explicit Network(Timeline& time) : time_(time), timeout_(time.Span(400, 1200)) {}

  void set_weather(const Weather& weather) { weather_ = weather; }
  // One way only.
  void Cut(int from, int to, Millis span) { cut_until_[from][to] = time_.now() + span; }
  void Heal() {
    weather_ = {};
    cut_until_ = {};
  }

  void Carry(int from, int to, Timeline::Action arrive) {
    if (time_.now() < cut_until_[from][to] || time_.Percent(weather_.lost_percent)) return;
    if (to != kEtcdHost && time_.Percent(weather_.repeated_percent)) time_.After(Late(), arrive);
    const bool is_late = time_.Percent(weather_.late_percent);
    time_.After(is_late ? Late() : time_.Span(0, weather_.slow_millis), std::move(arrive));
  }

  // Gives `done` the first answer, or `silence` if none comes in time.
  template <typename Answer>
  class Wait {
   public:
    explicit Wait(std::function<void(Answer)> done) : done_(std::move(done)) {}
    [[nodiscard]] bool is_over() const { return done_ == nullptr; }
    void End(Answer answer) {
      if (!is_over()) std::exchange(done_, nullptr)(std::move(answer));
    }

   private:
    std::function<void(Answer)> done_;
  };
  template <typename Answer>
  std::shared_ptr<Wait<Answer>> Await(std::function<void(Answer)> done, Answer (*silence)()) {
    auto wait = std::make_shared<Wait<Answer>>(std::move(done));
    time_.After(timeout_, [wait, silence] {
      if (!wait->is_over()) wait->End(silence());
    });
    return wait;
  }

 private:
  Millis Late() { return time_.Span(1, time_.OneOf({30, 300, 1500, 4000})); }

  Timeline& time_;
  const Millis timeout_;
  Weather weather_;
  std::array<std::array<Millis, kMostHosts + 1>, kMostHosts + 1> cut_until_{};
};

}  // namespace pangolin::replication
