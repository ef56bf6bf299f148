#include "tests/replication/faults.h"

#include <utility>

namespace pangolin::replication {
namespace {

void Tell(Stage& stage, int host, const char* what, std::function<void(Machine&)> command) {
  stage.time.Trace(NameOf(host), "is told to", what);
  if (const auto& process = stage.processes[host]) process->Command(std::move(command));
}

void StopOnceLeft(Stage& stage, int host, const std::weak_ptr<Process>& weak, int tries) {
  stage.time.After(Millis(20), [&stage, host, weak, tries] {
    const auto process = weak.lock();
    if (process == nullptr) return;
    if (tries == 0 || process->machine().HasLeft()) return Process::Kill(stage, host);
    StopOnceLeft(stage, host, weak, tries - 1);
  });
}

}  // namespace

void Wipe(Stage& stage, int host) {
  Process::Kill(stage, host);
  stage.time.Trace(NameOf(host), "is wiped");
  Pool& pool = stage.pools[host] = {};
  pool.incarnation = stage.time.Id();
  pool.history_blocks = stage.time.OneOf({10, 24, 100});
}

int PrimaryHost(Stage& stage) {
  const World::Value& config = stage.etcd.value();
  return config ? HostAt(FindNode(*config, config->primary())->address())
                : stage.time.Below(stage.host_count);
}

void Init(Stage& stage, int host) {
  Tell(stage, host, "init",
       [id = stage.time.Id()](Machine& machine) { machine.Init(id, [](const absl::Status&) {}); });
}

void Force(Stage& stage, int host) {
  Tell(stage, host, "force", [id = stage.time.Id()](Machine& machine) {
    machine.ForcePrimary(id, [](const absl::Status&) {});
  });
}

void Leave(Stage& stage, int host) {
  Tell(stage, host, "leave", &Machine::Leave);
  StopOnceLeft(stage, host, stage.processes[host], 150);
}

Faults::Faults(Stage& stage)
    : stage_(stage),
      time_(stage.time),
      longest_lull_millis_(time_.OneOf({300, 1000, 2500})),
      swap_percent_(time_.OneOf({0, 20, 60})),
      disk_percent_(time_.OneOf({0, 10, 40})) {
  const std::pair<Fault, int> percent_of_runs[] = {
      {&Faults::Crash, 70},         {&Faults::CutPower, 20},    {&Faults::Pause, 50},
      {&Faults::Isolate, 40},       {&Faults::CutLink, 50},     {&Faults::CutEtcd, 30},
      {&Faults::ChangeWeather, 60}, {&Faults::ReplaceDisk, 30}, {&Faults::FillPool, 15},
      {&Faults::FailDisk, 15},      {&Faults::LoseKey, 10},     {&Faults::StepClock, 20},
      {&Faults::LoseEtcd, 12},      {&Faults::HandOver, 35},    {&Faults::Remove, 10},
      {&Faults::Stop, 20},          {&Faults::ForcePrimary, 8}, {&Faults::SlowDisk, 30},
      {&Faults::InitAgain, 15},     {&Faults::DamageLog, 20}};
  while (kinds_.empty()) {
    for (const auto& [kind, percent] : percent_of_runs) {
      if (time_.Percent(percent)) kinds_.push_back(kind);
    }
  }
  stage.etcd.on_swap = [this](int host, const peer::Config& next) { return OnSwap(host, next); };
  stage.on_disk_work = [this](int host, bool is_rare) { OnDiskWork(host, is_rare); };
}

void Faults::Begin() {
  is_on_ = true;
  if (time_.Percent(40)) ChangeWeather(0);
  StrikeForEver();
}

void Faults::End() {
  time_.Trace("the faults end");
  is_on_ = false;
  stage_.network.Heal();
  stage_.etcd.stale_percent = stage_.slow_disk_percent = 0;
  for (int host = 0; host < stage_.host_count; ++host) {
    stage_.pools[host].is_full = stage_.pools[host].is_slow = false;
    stage_.pools[host].trouble.clear();
    Process::Start(stage_, host);
  }
}

void Faults::StrikeForEver() {
  time_.After(time_.Span(0, longest_lull_millis_), [this] {
    if (!is_on_) return;
    Strike(time_.Percent(45) ? PrimaryHost(stage_) : time_.Below(stage_.host_count));
    StrikeForEver();
  });
}

void Faults::Strike(int host) {
  if (is_on_) (this->*kinds_[time_.Below(kinds_.size())])(host);
}

// Most that can go wrong does so around a change of the value.
Millis Faults::OnSwap(int host, const peer::Config& next) {
  const World::Value& last = stage_.etcd.value();
  int victim = time_.Percent(50) ? host : time_.Below(stage_.host_count);
  for (const peer::Node& node : next.nodes()) {
    if (!last || node.in_sync() == IsMember(*last, node.incarnation())) continue;
    stage_.tally.Note(Seen::kUnconfirmedRemoval,
                      !node.in_sync() && stage_.pools[host].end().number() >
                                             stage_.processes[host]->service().view().committed);
    if (time_.Percent(50)) victim = HostAt(node.address());
    if (is_on_ && node.in_sync() && ruins_ == 0 && time_.Percent(swap_percent_ / 4)) {
      time_.After({}, [this, joiner = HostAt(node.address())] { ReplaceDisk(joiner); });
      return Outage();
    }
  }
  if (!is_on_) return {};
  if (time_.Percent(swap_percent_)) {
    time_.After(time_.Span(0, time_.OneOf({10, 40, 400})), [this, victim] { Strike(victim); });
  }
  return time_.Percent(swap_percent_ / 2) ? Outage() : Millis();
}

void Faults::OnDiskWork(int host, bool is_rare) {
  if (!is_on_ || !time_.Percent(disk_percent_) || (!is_rare && time_.Percent(96))) return;
  time_.After(time_.Span(0, 2), [this, host] {
    if (is_on_) time_.Percent(50) ? Crash(host) : Strike(host);
  });
}

Millis Faults::Outage() { return time_.Span(0, time_.OneOf({100, 1500, 3000, 5000})); }

void Faults::AfterOutage(Timeline::Action mend) {
  time_.After(Outage(), [this, mend = std::move(mend)] {
    if (is_on_) mend();
  });
}

// The founder's is the only copy until a second has joined.
void Faults::NoteRuin(int host) {
  const World::Value& config = stage_.etcd.value();
  const bool is_alone = !config || CountMembers(*config) < 2;
  ruins_ += is_alone && stage_.pools[host].badge.complete() ? 2 : 1;
}

void Faults::Crash(int host) {
  Process::Kill(stage_, host);
  AfterOutage([this, host] { Process::Start(stage_, host); });
}

void Faults::CutPower(int /*host*/) {
  for (int host = 0; host < stage_.host_count; ++host) Crash(host);
  stage_.tally.Note(Seen::kPowerCut, std::ranges::any_of(stage_.pools, [&](const Pool& pool) {
                      return pool.badge.complete() && pool.head() < stage_.pools[0].head();
                    }));
}

void Faults::Pause(int host) {
  const auto& process = stage_.processes[host];
  if (process == nullptr) return;
  const Millis span = Outage();
  time_.Trace(NameOf(host), "pauses for", span.count());
  process->ReadAside();
  process->Pause(span);
}

void Faults::Isolate(int host) {
  const Millis span = Outage();
  const int ways = time_.OneOf({1, 2, 3, 3});
  const int companion = time_.Percent(30) ? time_.Below(stage_.host_count) : host;
  const int reach = time_.OneOf({kMostHosts, kEtcdHost + 1});
  time_.Trace(NameOf(host), NameOf(companion), "are cut off, ways", ways, "for", span.count());
  for (const int inside : {host, companion}) {
    for (int other = 0; other < reach; ++other) {
      if (other == host || other == companion) continue;
      if (ways != 1) stage_.network.Cut(inside, other, span);
      if (ways != 2) stage_.network.Cut(other, inside, span);
    }
  }
}

void Faults::CutLink(int host) {
  const Millis span = Outage();
  const int other = time_.Below(stage_.host_count);
  time_.Trace(NameOf(host), "and", NameOf(other), "are parted for", span.count());
  if (time_.Percent(70)) stage_.network.Cut(host, other, span);
  if (time_.Percent(70)) stage_.network.Cut(other, host, span);
}

void Faults::CutEtcd(int host) {
  const Millis span = Outage();
  const bool for_all = time_.Percent(40);
  time_.Trace("etcd is away from", for_all ? "all" : NameOf(host), "for", span.count());
  for (int other = 0; other < stage_.host_count; ++other) {
    if (!for_all && other != host) continue;
    if (time_.Percent(70)) stage_.network.Cut(other, kEtcdHost, span);
    stage_.network.Cut(kEtcdHost, other, span);
  }
}

void Faults::ChangeWeather(int /*host*/) {
  stage_.network.set_weather({.lost_percent = time_.OneOf({0, 0, 2, 10}),
                              .late_percent = time_.OneOf({0, 3, 20}),
                              .repeated_percent = time_.OneOf({0, 5, 30}),
                              .slow_millis = time_.OneOf({1, 10, 60, 200})});
  stage_.etcd.stale_percent = time_.OneOf({0, 10, 60});
  stage_.slow_disk_percent = time_.OneOf({0, 5, 40});
}

void Faults::ReplaceDisk(int host) {
  if (!is_on_ || (ruins_ > 0 && time_.Percent(70))) return;
  NoteRuin(host);
  Wipe(stage_, host);
  Crash(host);
}

void Faults::FillPool(int host) {
  time_.Trace(NameOf(host), "is full");
  stage_.pools[host].is_full = true;
  AfterOutage([this, host] { stage_.pools[host].is_full = false; });
}

void Faults::SlowDisk(int host) {
  time_.Trace(NameOf(host), "is slow");
  stage_.pools[host].is_slow = true;
  AfterOutage([this, host] { stage_.pools[host].is_slow = false; });
}

void Faults::FailDisk(int host) {
  time_.Trace(NameOf(host), "goes read-only");
  stage_.pools[host].trouble = "its disk fails";
  AfterOutage([this, host] { stage_.pools[host].trouble.clear(); });
}

void Faults::LoseKey(int host) {
  if ((ruins_ > 0 && time_.Percent(70)) || stage_.pools[host].badge.epoch() == 0) return;
  time_.Trace(NameOf(host), "loses a key");
  NoteRuin(host);
  stage_.pools[host].lost = 1 << time_.Below(kKeyCount);
}

void Faults::DamageLog(int host) {
  Pool& pool = stage_.pools[host];
  if ((ruins_ > 0 && time_.Percent(70)) || pool.badge.epoch() == 0) return;
  time_.Trace(NameOf(host), "can no longer read its log");
  NoteRuin(host);
  pool.damaged_until = pool.head();
  stage_.judge.OnLogDamage();
  if (time_.Percent(50)) Crash(time_.Below(stage_.host_count));
}

// The time of a store that serves never goes back.
void Faults::StepClock(int host) {
  if (const auto& process = stage_.processes[host]) process->StepStoreClock(time_.Span(0, 5000));
}

// Once, and not after force-primary, whose epoch might then be chosen twice.
void Faults::LoseEtcd(int /*host*/) {
  if (stage_.etcd.has_lost() || has_forced_ || !stage_.etcd.value() || time_.Percent(40)) return;
  time_.Percent(25) ? stage_.etcd.Wipe() : stage_.etcd.Restore();
}

void Faults::HandOver(int host) {
  Tell(stage_, PrimaryHost(stage_), "hand over",
       [host](Machine& machine) { machine.HandOver(NameOf(host)).IgnoreError(); });
}

void Faults::Remove(int host) {
  Tell(stage_, PrimaryHost(stage_), "remove",
       [host](Machine& machine) { machine.Remove(NameOf(host)).IgnoreError(); });
}

void Faults::Stop(int host) {
  Leave(stage_, host);
  AfterOutage([this, host] { Process::Start(stage_, host); });
}

void Faults::InitAgain(int host) { Init(stage_, host); }

void Faults::ForcePrimary(int host) {
  if (time_.Percent(50)) return;
  has_forced_ = true;
  const auto stalest = std::ranges::min_element(stage_.pools, {}, &Pool::head);
  Force(stage_, time_.Percent(50) ? host : static_cast<int>(stalest - stage_.pools.begin()));
}

}  // namespace pangolin::replication
