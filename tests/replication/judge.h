// Holds a run to the cluster's promises.
//
// Every write makes a new state of the store from the one that it was applied to, so the states
// form a tree. Calls are linearizable if all that their answers saw lies on one path from the root,
// and none saw less than had been shown when it was executed. Each init and each force-primary
// begins an era, with a path of its own. Across eras it holds only that no version which was shown
// is given out afterwards.
#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <set>
#include <tuple>
#include <utility>
#include <vector>

#include "tests/replication/pool.h"
#include "tests/replication/tally.h"

namespace pangolin::replication {

// etcd has lost its value, and nodes that never knew that value have made a set of their own.
// Nothing is promised from then on, so it ends the run.
struct Fork : std::exception {};

class Judge {
 public:
  struct State {
    const State* parent = nullptr;
    int depth = 0;
    Items items;
    uint64_t last_version = 0;
    peer::Position position;
  };

  struct Era {
    const State* shown = nullptr;  // the newest
    uint64_t expired_millis = 0;   // the latest expiry that was shown
    std::set<uint64_t> expired_values;
    bool has_gone_back = false;  // in etcd
  };

  // A call that has been executed.
  struct Call {
    uint64_t cluster = 0;
    Era* era = nullptr;
    bool wrote = false;
    bool was_passed_on = false;
    Millis executed_at{};
    const State* saw = nullptr;  // with its own write
    Item item;                   // that it wrote, or else found
    bool found_expired = false;
    uint64_t expired_millis = 0;  // of Facts
    const char* flaw = nullptr;   // why it must never be answered
  };

  // `pools` are those that exist, by host.
  Judge(Timeline& time, Tally& tally, const std::vector<Pool>& pools)
      : time_(time), tally_(tally), pools_(pools) {}

  void OnFound(const Pool& pool);
  // `commit` follows `after` in a log of that cluster.
  void OnCommit(uint64_t cluster, const peer::Position& after, const Commit& commit);
  // Fills in what `call` saw, and whether that was stale.
  void OnExecuted(const Pool& pool, const peer::Config& config, Call& call);
  void OnAnswer(const Call& call);
  void OnSwap(const peer::Config& next);
  void OnEtcdLoss(const World::Value& left);

  void CheckItems(const Pool& pool) const;
  void CheckHistoryKept() const;
  // From then on, a member may lack history that another needs, and give up a tail.
  void OnLogDamage() { has_damaged_log_ = true; }
  [[nodiscard]] bool has_damaged_log() const { return has_damaged_log_; }
  // An order has just made it incomplete.
  void CheckMayGiveUp(const Pool& pool);

  Era& EraOf(const peer::Config& config) { return eras_[{config.id(), config.forced_epoch()}]; }
  // Null if it has been wiped.
  [[nodiscard]] const Pool* PoolOf(uint64_t incarnation) const;
  [[nodiscard]] bool HasAllShown(const Pool& pool, const Era& era) const;
  // Whether it has lost a value, and force-primary has not been run since.
  [[nodiscard]] bool is_etcd_behind() const { return lost_.has_value(); }
  // When the newest write that has been answered was executed.
  [[nodiscard]] Millis written_at() const { return written_at_; }

 private:
  [[nodiscard]] const State* StateAt(uint64_t cluster, const peer::Position& position) const;
  void CheckCopies(const Call& write) const;
  void CheckMembers();
  void CheckSuccession(const peer::Config& last, const peer::Config& next);

  Timeline& time_;
  Tally& tally_;
  const std::vector<Pool>& pools_;

  std::deque<State> states_;
  std::map<std::tuple<uint64_t, uint32_t, uint64_t>, const State*> by_position_;
  std::map<std::pair<uint64_t, uint32_t>, Era> eras_;
  std::map<uint64_t, const Era*> origins_;                          // by value
  std::map<uint64_t, peer::Position> joined_at_;                    // see CheckHistoryKept
  std::map<std::pair<uint64_t, uint64_t>, uint64_t> shown_values_;  // by cluster and version
  Millis written_at_{};
  Millis taken_over_at_{-1};

  World::Value etcd_;
  World::Value lost_;  // by etcd, and not yet made good by force-primary
  bool has_damaged_log_ = false;
};

}  // namespace pangolin::replication
