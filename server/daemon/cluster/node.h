// Runs the replication logic in the real world: with threads, the store, gRPC and etcd.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "server/daemon/cluster/etcd_client.h"
#include "server/daemon/cluster/exchange.h"
#include "server/daemon/cluster/job_thread.h"
#include "server/daemon/cluster/keeper.h"
#include "server/daemon/cluster/tenure.h"
#include "server/daemon/monitor/telemetry.h"
#include "server/daemon/replication/machine.h"

namespace pangolin::server {

// Safe to use from any thread. The machine runs under one lock, on whichever thread has news for
// it. Nothing that is done under that lock waits for a disk or the network.
class Node final : private replication::World {
 public:
  using Machine = replication::Machine;
  using Fetch = decltype(Replica::Hooks::fetch);

  Node(Store& store, const Options& options, Dialer& dialer, const Telemetry& telemetry,
       Fetch fetch);
  Node(const Node&) = delete;
  Node& operator=(const Node&) = delete;
  ~Node() override;

  // `address` is the one that it advertises.
  absl::Status Start(const std::string& address);

  // Runs `work` as a call into the machine.
  template <typename Work>
  void With(Work work) {
    const std::scoped_lock lock(mutex_);
    RefreshFacts();
    work(*machine_);
    RefreshFacts();
    machine_->Tick();
  }

  // The same, for a caller that will wait for what the store is asked to do.
  template <typename Work>
  void WithStore(Work work) {
    store_thread_.StandIn([&] { With(work); });
  }

  // For good: no answer leaves, and no write waits.
  void StopServing();

  Replica& replica() { return replica_; }
  Keeper& keeper() { return keeper_; }
  Tenure& tenure() { return tenure_; }
  // Why the store has failed the primary's last order, if it has. It needs With.
  [[nodiscard]] const std::string& order_error() const { return order_error_; }

 private:
  // The calls of one kind to one node.
  struct Lane {
    Lane(Dialer& dialer, const std::string& address, Dialer::Use use)
        : exchange(dialer, address, use) {}

    Exchange exchange;
    std::vector<KeySpan> wanted;  // by that node, at its last reply
    int calls = 0;
    uint64_t sending_bytes = 0;
    replication::Millis used_at{};
    JobThread thread{"pangolin-peer"};
  };
  using Lanes = std::map<std::pair<std::string, Dialer::Use>, std::unique_ptr<Lane>>;

  [[nodiscard]] replication::Millis Now() const override { return BootTime(); }
  [[nodiscard]] const replication::Facts& facts() const override { return facts_; }
  void Show(const replication::View& view) override;
  void FollowTime(uint64_t millis) override { replica_.FollowTime(millis); }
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

  // Has `thread` run `job`, and the machine take what it returns.
  template <typename Job, typename Callback>
  void Run(JobThread& thread, Job job, Callback done);
  peer::Reply Send(Lane& lane, peer::Request& request);
  void RefreshFacts();
  void LookAtPool();
  void UpdateRoute();
  void Stir();
  void KeepTime();

  Store& store_;
  const Options& options_;
  Dialer& dialer_;
  const Telemetry& telemetry_;

  std::mutex stir_mutex_;
  std::condition_variable stirred_;
  std::atomic<bool> is_stirred_ = false;
  std::atomic<bool> stopping_ = false;

  Replica replica_;
  Keeper keeper_;
  Tenure tenure_{replica_, [this] { Stir(); }};
  EtcdClient etcd_;

  std::mutex mutex_;
  replication::Facts facts_;
  std::optional<Machine> machine_;
  replication::View view_;
  replication::Millis writable_at_{};  // when it last took writes, or did not serve
  bool may_serve_ = true;
  std::string order_error_;
  Lanes lanes_;

  JobThread etcd_thread_{"pangolin-etcd"};
  JobThread store_thread_{"pangolin-apply"};
  JobThread read_thread_{"pangolin-lookup"};
  std::thread clock_thread_;
};

}  // namespace pangolin::server
