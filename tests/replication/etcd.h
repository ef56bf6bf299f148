// A model of etcd's one value, as seen over the network.
#pragma once

#include <functional>
#include <vector>

#include "tests/replication/judge.h"
#include "tests/replication/network.h"

namespace pangolin::replication {

class Etcd {
 public:
  Etcd(Timeline& time, Tally& tally, Network& network, Judge& judge)
      : time_(time), tally_(tally), network_(network), judge_(judge) {}

  void Read(int host, bool surely, World::Answered done);
  void Swap(int host, const World::Value& expected, const peer::Config& next, World::Answered done);

  void Wipe() { Lose({}); }
  // To any value that it has held.
  void Restore() { Lose(values_[time_.Between(1, static_cast<int>(values_.size()) - 1)]); }

  [[nodiscard]] const World::Value& value() const { return values_.back(); }
  [[nodiscard]] bool has_lost() const { return has_lost_; }

  int stale_percent = 0;  // of the reads that are not sure
  // Hears of each swap as it sets out, and says for how long it is to be held up.
  std::function<Millis(int host, const peer::Config& next)> on_swap;

 private:
  void Lose(World::Value left);
  void Decide(const World::Value& expected, const peer::Config& next);

  Timeline& time_;
  Tally& tally_;
  Network& network_;
  Judge& judge_;
  std::vector<World::Value> values_{1};  // oldest first
  bool has_lost_ = false;
};

}  // namespace pangolin::replication
