// One life of a daemon: a real Machine, and the model World that it runs in.
#pragma once

#include <array>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>

#include "server/daemon/replication/machine.h"
#include "tests/replication/service.h"

namespace pangolin::replication {

class Process final : public World, public std::enable_shared_from_this<Process> {
 public:
  static void Start(Stage& stage, int host);
  // At once, and with the loss of all that is not durable.
  static void Kill(Stage& stage, int host);

  Process(Stage& stage, int host);

  // Its clocks go on meanwhile.
  void Pause(Millis span) { paused_until_ = stage_.time.now() + span; }
  void StepStoreClock(Millis step) { store_offset_ += step; }
  // A client's call. Unless this node serves, it is passed on.
  void Submit(Operation operation);
  // A get on a thread that runs though the rest may be paused. It stops short of the lease check.
  void ReadAside();
  void Command(std::function<void(Machine&)> command);
  // Asks another node for a page, as the primary does to mend a key.
  void AskForPage();

  [[nodiscard]] const Machine& machine() const { return *machine_; }
  [[nodiscard]] const Service& service() const { return service_; }

  [[nodiscard]] Millis Now() const override;
  [[nodiscard]] const Facts& facts() const override { return facts_; }
  void Show(const View& view) override;
  void FollowTime(uint64_t millis) override;
  void ReadEtcd(bool surely, Answered done) override;
  void SwapEtcd(const Value& expected, const peer::Config& next, Answered done) override;
  void Call(const std::string& address, peer::Request request, Replied done) override;
  void LookUp(peer::Request request, Replied done) override;
  void Found(uint64_t cluster, Done done) override;
  void Save(const peer::Badge& badge, Done done) override;
  void Lead(uint32_t epoch, Done done) override;
  void SaveFloor(uint64_t millis, Done done) override;
  void SkipVersions(Done done) override;
  void Refill(Done done) override;
  void CarryOut(peer::Order order, Replied done) override;

 private:
  struct Job {
    std::function<peer::Reply()> work;
    Replied done;
    std::shared_ptr<peer::Order> order;  // if it is one
  };

  // Runs `action` as a call into the machine, once the process is not paused, if it lives.
  template <typename Action>
  void Enter(Action action) {
    if (stage_.time.now() < paused_until_) {
      return Later(paused_until_ - stage_.time.now() + stage_.time.Span(0, 3), std::move(action));
    }
    Answer();
    RefreshFacts();
    action();
    RefreshFacts();
    machine_->Tick();
    Answer();
  }
  void Later(Millis delay, Timeline::Action action);
  template <typename Outcome, typename Callback>
  std::function<void(Outcome)> Entering(Callback callback) {
    return [weak = weak_from_this(), callback = std::move(callback)](Outcome outcome) mutable {
      const auto process = weak.lock();
      if (process == nullptr) return;
      process->Enter([callback = std::move(callback), outcome = std::move(outcome)]() mutable {
        callback(std::move(outcome));
      });
    };
  }

  void TickForEver();
  void RefreshFacts();
  void Answer();
  void CheckLeases() const;
  [[nodiscard]] uint64_t StoreMillis() const;
  peer::Reply Fill(int to, peer::Order& order);

  // In jobs.cc.
  Millis DiskTime();
  void Queue(Job job);
  void Queue(const char* name, std::function<void()> work, Done done);
  void RunJob();
  peer::Reply Obey(const peer::Order& order);
  void Crash();

  Stage& stage_;
  const int host_;
  const std::string name_ = NameOf(host_);
  Pool& pool_;
  Service service_;
  Facts facts_;
  std::optional<Machine> machine_;

  const Millis origin_;
  const int rate_permille_;
  Millis store_offset_;  // from Now
  Millis paused_until_{};

  int admitted_ = 0;                         // and not yet executed
  std::array<KeySet, kMostHosts> wanted_{};  // by each host, when it last said
  std::deque<Job> jobs_;
};

}  // namespace pangolin::replication
