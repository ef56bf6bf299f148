// What goes wrong in a run, the operator's whims included. Each run has only some of the kinds, so
// that those which it has meet often.
#pragma once

#include <functional>
#include <vector>

#include "tests/replication/process.h"

namespace pangolin::replication {

// Gives the host a new pool, as a new disk would.
void Wipe(Stage& stage, int host);
// The host that etcd names as primary, or else any.
int PrimaryHost(Stage& stage);
void Init(Stage& stage, int host);
void Force(Stage& stage, int host);
// As on SIGTERM. The process stays down.
void Leave(Stage& stage, int host);

class Faults {
 public:
  explicit Faults(Stage& stage);

  void Begin();
  // Mends all that mends without the operator.
  void End();

  [[nodiscard]] bool may_have_lost_every_copy() const { return ruins_ >= (has_forced_ ? 1 : 2); }
  // Whether the cluster must get over the loss of any one node on top of them.
  [[nodiscard]] bool leave_one_to_spare() const {
    return ruins_ == 0 && !has_forced_ && !stage_.etcd.has_lost();
  }

 private:
  using Fault = void (Faults::*)(int host);

  void StrikeForEver();
  void Strike(int host);
  Millis OnSwap(int host, const peer::Config& next);
  void OnDiskWork(int host, bool is_rare);
  Millis Outage();
  void AfterOutage(Timeline::Action mend);
  void NoteRuin(int host);

  void Crash(int host);
  void CutPower(int host);
  void Pause(int host);
  void Isolate(int host);
  void CutLink(int host);
  void CutEtcd(int host);
  void ChangeWeather(int host);
  void ReplaceDisk(int host);
  void FillPool(int host);
  void SlowDisk(int host);
  void FailDisk(int host);
  void LoseKey(int host);
  void DamageLog(int host);
  void StepClock(int host);
  void LoseEtcd(int host);
  void HandOver(int host);
  void Remove(int host);
  void Stop(int host);
  void InitAgain(int host);
  void ForcePrimary(int host);

  Stage& stage_;
  Timeline& time_;
  std::vector<Fault> kinds_;
  const int longest_lull_millis_;
  const int swap_percent_;  // of the swaps, which are held up or followed by a fault
  const int disk_percent_;  // of the rarer kinds of work on a pool, which meet a fault
  bool is_on_ = false;
  bool has_forced_ = false;
  int ruins_ = 0;
};

}  // namespace pangolin::replication
