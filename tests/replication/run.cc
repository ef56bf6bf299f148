#include "tests/replication/run.h"

#include <array>
#include <set>
#include <tuple>

#include <absl/strings/str_cat.h>

#include "tests/replication/faults.h"

namespace pangolin::replication {
namespace {

constexpr Millis kLongestRecovery{20'000};
constexpr Millis kLongestFailover{5000};
// Less than a lease, which nobody should have to outwait.
constexpr Millis kLongestHandover{700};
constexpr Millis kGlance{50};

class Run {
 public:
  Run(Stage& stage, Figures& figures) : stage_(stage), time_(stage.time), figures_(figures) {}

  void Play() {
    SetUp();
    CallForEver();
    if (time_.Percent(80)) Recover("set-up");
    faults_.Begin();
    for (int glances = time_.Between(10, 80); glances > 0; --glances) {
      time_.RunFor(2 * kGlance);
      Observe();
    }
    faults_.End();
    call_gap_millis_ = 100;
    write_percent_ = 60;
    if (faults_.leave_one_to_spare() && time_.Percent(40)) DoWithoutOne();
    Recover("the end of the faults");
    if (stage_.silence == kSilence && time_.Percent(30)) StrikeOnce();
  }

 private:
  void SetUp() {
    const int rival = time_.Percent(15) ? time_.Below(stage_.host_count) : founder_;
    for (int host = 0; host < stage_.host_count; ++host) {
      Wipe(stage_, host);
      if (time_.Percent(host == founder_ || host == rival ? 60 : 4)) {
        stage_.pools[host].items[host] = {++stage_.last_value, 7};
        stage_.pools[host].last_version = 20;
      }
      Process::Start(stage_, host);
    }
    time_.RunFor(2 * kGlance);
    Init(stage_, rival);
    Init(stage_, founder_);
  }

  void CallForEver() {
    using Kind = Operation::Kind;
    static constexpr std::array kWrites = {Kind::kPut, Kind::kPut, Kind::kPutIfAbsent,
                                           Kind::kDelete};
    time_.After(time_.Span(1, 2 * call_gap_millis_), [this] {
      CallForEver();
      const auto& process = stage_.processes[time_.Below(stage_.host_count)];
      if (process == nullptr) return;
      if (time_.Percent(15)) process->AskForPage();
      for (int count = time_.OneOf({1, 1, 1, 4}); count > 0; --count) {
        process->Submit({.kind = time_.Percent(write_percent_)
                                     ? kWrites[time_.Below(kWrites.size())]
                                     : Kind::kGet,
                         .key = time_.Below(kKeyCount),
                         .other_keys = time_.Percent(20) ? 1U << time_.Below(kKeyCount) : 0,
                         .ttl_millis = time_.Percent(ttl_percent_) ? time_.Between(1, 3000) : 0U});
      }
    });
  }

  // Counts the situations that are states rather than events, once in a run.
  void Observe() {
    const auto once = [&](Seen seen, bool holds) {
      if (holds && observed_.insert(seen).second) stage_.tally.Note(seen);
    };
    for (const auto& process : stage_.processes) {
      if (process == nullptr) continue;
      const Machine& machine = process->machine();
      const Register& etcd = machine.self().etcd();
      once(Seen::kRestoreNoticed, etcd.fault() == Register::Fault::kRestored);
      once(Seen::kForeignPool, etcd.config() && !etcd.is_bound() && !process->facts().empty &&
                                   etcd.badge().cluster() != etcd.config()->id());
      const auto is_heard = [](const Roster::Seat& seat) {
        return seat.is_member && !seat.link->is_silent();
      };
      once(Seen::kLoneSurvivor,
           machine.primary() != nullptr && CountMembers(*etcd.config()) > 1 &&
               std::ranges::none_of(machine.primary()->roster().seats(), is_heard));
      Require(stage_.etcd.has_lost() || etcd.fault() == Register::Fault::kNone ||
                  etcd.fault() == Register::Fault::kForeign,
              "a node blames an etcd that has lost nothing");
    }
  }

  [[nodiscard]] static bool IsWhole(const Pool& pool) {
    return pool.badge.complete() && pool.lost == 0;
  }

  // Whether the cluster is beyond helping itself, for a reason that is no fault of its own.
  bool NeedsForce() {
    const World::Value& config = stage_.etcd.value();
    const auto has_noticed = [&](const auto& process) {
      if (process == nullptr) return false;
      const Register::Fault fault = process->machine().self().etcd().fault();
      return fault == Register::Fault::kWiped || fault == Register::Fault::kRestored;
    };
    if (stage_.judge.is_etcd_behind() &&
        (!config || std::ranges::any_of(stage_.processes, has_noticed))) {
      return true;
    }
    if (!config) return false;
    // The operator may have wiped a pool as foreign while its own force-primary was on the way.
    if (CountMembers(*config) == 1 && stage_.judge.PoolOf(config->primary()) == nullptr)
      return true;
    return (faults_.may_have_lost_every_copy() || stage_.etcd.has_lost()) &&
           std::ranges::none_of(stage_.pools, [&](const Pool& pool) {
             return IsMember(*config, pool.incarnation) && IsWhole(pool);
           });
  }

  // What an operator would do on reading the status.
  void AttendIfDue() {
    if (time_.now() - attended_at_ < Millis(1000)) return;
    attended_at_ = time_.now();
    Observe();
    for (int host = 0; host < stage_.host_count; ++host) {
      if (host != absent_) Process::Start(stage_, host);
    }
    const World::Value& config = stage_.etcd.value();
    if (NeedsForce()) {
      const auto best = std::ranges::max_element(stage_.pools, {}, [](const Pool& pool) {
        return std::tuple(IsWhole(pool), pool.badge.epoch(), pool.head());
      });
      for (int host = 0; host < stage_.host_count && !IsWhole(*best); ++host) {
        if (stage_.pools[host].badge.epoch() != 0) Wipe(stage_, host);
      }
      return Force(stage_, static_cast<int>(best - stage_.pools.begin()));
    }
    if (!config) return Init(stage_, founder_);
    for (int host = 0; host < stage_.host_count; ++host) {
      const Pool& pool = stage_.pools[host];
      const bool is_foreign =
          pool.badge.cluster() != config->id() && (pool.has_keys() || pool.badge.epoch() != 0);
      if (is_foreign || IsRemoved(*config, pool.incarnation)) Wipe(stage_, host);
    }
  }

  bool AreAllInSync() {
    const World::Value& config = stage_.etcd.value();
    if (!config || config->nodes_size() != stage_.host_count) return false;
    for (const auto& process : stage_.processes) {
      if (process == nullptr) return false;
      const Self& self = process->machine().self();
      if (self.etcd().config() != config || self.is_leaving()) return false;
      if (self.etcd().fault() != Register::Fault::kNone) return false;
    }
    return std::ranges::all_of(stage_.pools, [&](const Pool& pool) {
      return IsMember(*config, pool.incarnation) && IsWhole(pool);
    });
  }

  // If not, it tries another.
  bool HasWrittenSince(Millis start) {
    if (stage_.judge.written_at() > start) return true;
    for (const auto& process : stage_.processes) {
      const Operation put{.kind = Operation::Kind::kPut};
      if (process != nullptr && process->service().Admits(put)) process->Submit(put);
    }
    return false;
  }

  template <typename Condition>
  void Await(const std::string& what, Millis bound, Condition holds) {
    const Millis start = time_.now();
    while (!holds()) {
      if (time_.now() - start > bound) throw Violation("it takes too long: " + what);
      time_.RunFor(kGlance);
    }
    Millis& longest = figures_.longest[what];
    longest = std::max(longest, time_.now() - start);
  }

  void Recover(const char* from) {
    Millis in_sync_at = time_.now();
    Await(absl::StrCat("all in sync after ", from), kLongestRecovery, [&] {
      AttendIfDue();
      if (AreAllInSync()) return HasWrittenSince(in_sync_at);
      in_sync_at = time_.now();
      return false;
    });
  }

  void DoWithoutOne() {
    const World::Value& config = stage_.etcd.value();
    if (!config || CountMembers(*config) < 2) return;
    absent_ = time_.Percent(50) ? PrimaryHost(stage_) : time_.Below(stage_.host_count);
    Process::Kill(stage_, absent_);
    const Millis start = time_.now();
    Await("a write after the end of the faults, with one node down", kLongestRecovery, [&] {
      AttendIfDue();
      return HasWrittenSince(start);
    });
    absent_ = -1;
  }

  void AwaitWrite(const char* after, Millis bound) {
    time_.Trace("a write must follow", after);
    const Millis start = time_.now() + kGlance;
    Await(absl::StrCat("a write after ", after), bound, [&] { return HasWrittenSince(start); });
  }

  void StrikeOnce() {
    constexpr Millis kForGood{60'000};
    // Whatever the faults have delayed or begun must be over.
    time_.RunFor(Millis(5000));
    Recover("the end of the faults");
    const int host = PrimaryHost(stage_);
    const int other = (host + time_.Between(1, stage_.host_count - 1)) % stage_.host_count;
    switch (time_.Below(12)) {
      case 0:
        Process::Kill(stage_, host);
        return AwaitWrite("a kill of the primary", kLongestFailover);
      case 1:
        stage_.processes[host]->Pause(kForGood);
        return AwaitWrite("a pause of the primary", kLongestFailover);
      case 2:
        for (int to = 0; to < stage_.host_count; ++to) stage_.network.Cut(to, host, kForGood);
        return AwaitWrite("the primary goes deaf", kLongestFailover);
      case 3:
        stage_.pools[host].trouble = "its disk fails";
        return AwaitWrite("the primary goes read-only", kLongestFailover);
      case 4:
        Process::Kill(stage_, other);
        return AwaitWrite("a kill of a replica", kLongestFailover);
      case 5:
        stage_.pools[other].is_full = true;
        return AwaitWrite("a replica fills up", kLongestFailover);
      case 6:
        stage_.processes[host]->Command(
            [other](Machine& machine) { machine.HandOver(NameOf(other)).IgnoreError(); });
        AwaitWrite("a handover", kLongestHandover);
        return Require(PrimaryHost(stage_) == other, "a handover does not reach its node");
      case 7:
        Leave(stage_, time_.Percent(50) ? host : other);
        return AwaitWrite("a node leaves", kLongestHandover);
      case 8:
        for (int from = 0; from < stage_.host_count; ++from)
          stage_.network.Cut(from, other, kForGood);
        return AwaitWrite("a replica goes deaf", kLongestFailover);
      case 9:
        stage_.network.Cut(host, other, kForGood);
        stage_.network.Cut(other, host, kForGood);
        return AwaitWrite("one link fails", kLongestFailover);
      case 10:
        Process::Kill(stage_, other);
        stage_.network.Cut(host, kEtcdHost, kForGood);
        return AwaitWrite("the primary loses a replica and etcd", 2 * kLongestFailover);
      default:
        for (int to = 0; to < stage_.host_count; ++to) stage_.network.Cut(to, kEtcdHost, kForGood);
        time_.RunFor(2 * kSilence);
        return AwaitWrite("etcd goes away", kLongestHandover);
    }
  }

  Stage& stage_;
  Timeline& time_;
  Figures& figures_;
  Faults faults_{stage_};
  const int founder_ = time_.Below(stage_.host_count);
  int call_gap_millis_ = time_.OneOf({25, 100, 100, 400});
  int write_percent_ = time_.OneOf({15, 60, 60});
  const int ttl_percent_ = time_.OneOf({0, 30, 100});
  Millis attended_at_{};
  int absent_ = -1;  // a host that the operator leaves down
  std::set<Seen> observed_;
};

}  // namespace

std::string Simulate(uint64_t seed, bool traces, Figures& figures) {
  Stage stage(seed, traces, figures.tally);
  std::string broken;
  try {
    Run(stage, figures).Play();
  } catch (const Violation& violation) {
    broken = violation.what();
  } catch (const Fork&) {
    ++figures.forks;
  }
  figures.simulated += stage.time.now();
  figures.events += stage.time.event_count();
  return broken;
}

}  // namespace pangolin::replication
