// A daemon's part in a cluster, as the rest of the daemon sees it.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <set>
#include <string>

#include "server/daemon/cluster/comparer.h"
#include "server/daemon/monitor/cluster_figures.h"

namespace pangolin::server {

// Safe to use from any thread. It must outlive every call to the store.
class Cluster {
 public:
  // `go_on` is asked while a method waits, and its error ends that.
  using GoOn = absl::FunctionRef<absl::Status()>;

  static absl::StatusOr<std::unique_ptr<Cluster>> Start(Store& store, const Options& options,
                                                        const Access& access,
                                                        const Telemetry& telemetry,
                                                        const std::string& address);

  Cluster(Store& store, const Options& options, const Access& access, const Telemetry& telemetry);
  Cluster(const Cluster&) = delete;
  Cluster& operator=(const Cluster&) = delete;
  ~Cluster() { stopping_ = true; }

  Tenure& tenure() { return node_.tenure(); }
  Dialer& dialer() { return dialer_; }
  Comparer& comparer() { return comparer_; }

  // As this node sees it.
  v1::ClusterStatus GetStatus();
  ClusterFigures GetFigures();
  bool HearsEtcd();
  // The address that the value in etcd gives for the primary, if that is another node.
  std::string NamedPrimary();

  absl::StatusOr<peer::Reply> Handle(peer::Request request, GoOn go_on);
  absl::Status Init(GoOn go_on);
  absl::Status ForcePrimary(GoOn go_on);
  // These two only begin the change, on the primary.
  absl::Status HandOver(const std::string& name);
  absl::Status Remove(const std::string& name);
  // Why the operator may not give up this node's lost keys, if so.
  absl::Status CheckLossIsFinal();

  // Logs what has changed. Call it a few times a second, from one thread.
  void Tick();
  // Hands over and leaves the set, as far as that can be done in a few seconds. It calls `tick`
  // meanwhile.
  void Leave(absl::FunctionRef<void()> tick);
  // Fails the calls that still wait for other nodes.
  void StopServing() { node_.StopServing(); }

  std::atomic<uint64_t> calls_passed_on = 0;

 private:
  template <typename Outcome, typename Begin>
  absl::Status Await(Begin begin, GoOn go_on, Outcome& outcome, bool is_order = false);
  void LogChanges();
  // Gets the keys that are known to be lost here from another node. A replica only asks for them.
  void MendLostKeys();

  Store& store_;
  const Options& options_;
  Dialer dialer_;
  Node node_;
  Comparer comparer_{node_, dialer_};

  // Tick's.
  std::string logged_role_;
  std::set<std::string> seen_problems_;
  std::set<std::string> logged_problems_;
  replication::Millis next_log_{};
  replication::Millis next_mending_{};
  uint64_t mended_faults_ = 0;

  std::atomic<bool> mending_ = false;
  std::atomic<bool> stopping_ = false;
  JobThread mender_{"pangolin-mend"};
};

}  // namespace pangolin::server
