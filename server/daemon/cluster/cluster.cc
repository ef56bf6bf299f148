#include "server/daemon/cluster/cluster.h"

#include <algorithm>
#include <future>
#include <random>
#include <thread>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <grpc/grpc.h>
#include <spdlog/spdlog.h>

#include "engine/base/status.h"
#include "server/daemon/cluster/status.h"
#include "server/daemon/monitor/log.h"
#include "server/daemon/monitor/printable.h"

namespace pangolin::server {
namespace {

using replication::Machine;
using replication::Millis;

uint64_t NewClusterId() {
  std::random_device random;
  return std::uniform_int_distribution<uint64_t>(1)(random);
}

std::string RoleLine(const v1::ClusterStatus& status) {
  if (status.primary().empty()) return "";
  std::vector<std::string> members;
  for (const v1::ClusterNode& node : status.nodes()) {
    if (node.in_sync()) members.push_back(node.name());
  }
  return absl::StrCat("in epoch ", status.epoch(), " the primary is ", status.primary(),
                      status.primary() == status.answered_by() ? ", this node" : "",
                      "; in sync: ", absl::StrJoin(members, ", "));
}

}  // namespace

Cluster::Cluster(Store& store, const Options& options, const Access& access,
                 const Telemetry& telemetry)
    : store_(store),
      options_(options),
      dialer_(options, access),
      node_(store, options, dialer_, telemetry,
            [this](const KeySpan& span, LogPosition head) { return comparer_.Fetch(span, head); }) {
}

absl::StatusOr<std::unique_ptr<Cluster>> Cluster::Start(Store& store, const Options& options,
                                                        const Access& access,
                                                        const Telemetry& telemetry,
                                                        const std::string& address) {
  grpc_init();  // see RpcServer::Start
  auto cluster = std::make_unique<Cluster>(store, options, access, telemetry);
  PGL_RETURN_IF_ERROR(cluster->node_.Start(address));
  spdlog::info("this is node {} of cluster {}, at {}", options.cluster.node, options.cluster.name,
               address);
  return cluster;
}

v1::ClusterStatus Cluster::GetStatus() {
  v1::ClusterStatus status;
  node_.With([&](const Machine& machine) {
    status = DescribeCluster(machine, node_.keeper().has_left_cluster(), node_.order_error());
  });
  status.set_cluster(options_.cluster.name);
  return status;
}

bool Cluster::HearsEtcd() {
  bool hears = false;
  node_.With([&](const Machine& machine) { hears = machine.self().etcd().reach().ok(); });
  return hears;
}

ClusterFigures Cluster::GetFigures() {
  const v1::ClusterStatus status = GetStatus();
  ClusterFigures figures{.is_primary = status.primary() == status.answered_by(),
                         .takes_writes = status.takes_writes(),
                         .epoch = status.epoch(),
                         .keys_fetched = comparer_.keys_fetched(),
                         .calls_passed_on = calls_passed_on};
  for (const v1::ClusterNode& node : status.nodes()) {
    ++figures.nodes;
    figures.nodes_in_sync += node.in_sync() ? 1 : 0;
    if (figures.is_primary && node.name() != status.primary()) {
      figures.lag_bytes.emplace_back(node.name(), node.lag_bytes());
    }
  }
  node_.With([&](const Machine& machine) {
    const replication::Register& etcd = machine.self().etcd();
    figures.can_use_etcd = etcd.reach().ok() && etcd.fault() == replication::Register::Fault::kNone;
    figures.is_in_sync =
        etcd.config() && replication::IsMember(*etcd.config(), machine.self().incarnation());
  });
  return figures;
}

std::string Cluster::NamedPrimary() {
  std::string address;
  node_.With([&](const Machine& machine) {
    const replication::Self& self = machine.self();
    const auto& config = self.etcd().config() ? self.etcd().config() : self.etcd().seen();
    const peer::Node* primary =
        config ? replication::FindNode(*config, config->primary()) : nullptr;
    if (primary != nullptr && primary->address() != self.node().address()) {
      address = primary->address();
    }
  });
  return address;
}

template <typename Outcome, typename Begin>
absl::Status Cluster::Await(Begin begin, GoOn go_on, Outcome& outcome, bool is_order) {
  const auto promise = std::make_shared<std::promise<Outcome>>();
  std::future<Outcome> future = promise->get_future();
  const auto work = [&](Machine& machine) {
    begin(machine, [promise](Outcome given) { promise->set_value(std::move(given)); });
  };
  is_order ? node_.WithStore(work) : node_.With(work);
  while (future.wait_for(Millis(100)) != std::future_status::ready) PGL_RETURN_IF_ERROR(go_on());
  outcome = future.get();
  return absl::OkStatus();
}

absl::StatusOr<peer::Reply> Cluster::Handle(peer::Request request, GoOn go_on) {
  if (request.has_heartbeat())
    node_.keeper().NotePrimaryHistory(request.heartbeat().history_blocks());
  const bool is_order = request.has_order();
  peer::Reply reply;
  PGL_RETURN_IF_ERROR(Await(
      [&](Machine& machine, auto done) { machine.Handle(std::move(request), std::move(done)); },
      go_on, reply, is_order));
  return reply;
}

absl::Status Cluster::Init(GoOn go_on) {
  absl::Status outcome;
  PGL_RETURN_IF_ERROR(
      Await([](Machine& machine, auto done) { machine.Init(NewClusterId(), std::move(done)); },
            go_on, outcome));
  return outcome;
}

absl::Status Cluster::ForcePrimary(GoOn go_on) {
  absl::Status outcome;
  PGL_RETURN_IF_ERROR(Await(
      [](Machine& machine, auto done) { machine.ForcePrimary(NewClusterId(), std::move(done)); },
      go_on, outcome));
  return outcome;
}

absl::Status Cluster::HandOver(const std::string& name) {
  absl::Status status;
  node_.With([&](Machine& machine) { status = machine.HandOver(name); });
  return status;
}

absl::Status Cluster::Remove(const std::string& name) {
  absl::Status status;
  node_.With([&](Machine& machine) { status = machine.Remove(name); });
  return status;
}

absl::Status Cluster::CheckLossIsFinal() {
  bool is_final = false;
  node_.With([&](const Machine& machine) {
    const auto may_have_them = [](const replication::Roster::Seat& seat) {
      const peer::Report& report = seat.link->report();
      return seat.is_member && (!seat.link->was_heard() || (report.sound() && report.complete()));
    };
    is_final = machine.primary() != nullptr &&
               (machine.self().facts().sound ||
                std::ranges::none_of(machine.primary()->roster().seats(), may_have_them));
    is_final = is_final && (machine.primary()->view().takes_writes ||
                            replication::CountMembers(machine.self().config()) == 1);
  });
  if (is_final) return absl::OkStatus();
  return absl::FailedPreconditionError(
      "a node of a cluster fetches what it has lost from the others. Only a primary that takes "
      "writes may accept a loss, and only one that every node has");
}

void Cluster::MendLostKeys() {
  constexpr size_t kMostKeys = 100'000;
  const absl::StatusOr<LostKeys> lost = store_.ListLostKeys(kMostKeys);
  if (!lost.ok()) return;
  if (tenure().epoch() == 0) return node_.keeper().Want(lost->keys);
  for (const std::string& key : lost->keys) {
    if (stopping_ || absl::IsUnavailable(node_.replica().Mend(key))) return;
  }
}

void Cluster::Tick() {
  constexpr Millis kLogPeriod{500};
  constexpr Millis kMendingPeriod{30'000};
  if (BootTime() < next_log_) return;
  next_log_ = BootTime() + kLogPeriod;
  LogChanges();
  // Each try walks the index, so without a new fault it is not made often.
  const PoolStatus pool = store_.pool().GetStatus();
  const bool is_due = pool.faults.unrepairable != mended_faults_ || BootTime() >= next_mending_;
  const bool has_source = tenure().epoch() != 0 || !tenure().route().address.empty();
  if (pool.lost_objects + pool.unreadable_pages == 0 || !is_due || !has_source ||
      mending_.exchange(true)) {
    return;
  }
  mended_faults_ = pool.faults.unrepairable;
  next_mending_ = BootTime() + kMendingPeriod;
  mender_.Add([this] {
    MendLostKeys();
    mending_ = false;
  });
}

// A problem is logged once it has been there twice in a row, so a failover does not fill the log.
void Cluster::LogChanges() {
  const v1::ClusterStatus status = GetStatus();
  const std::string role = RoleLine(status);
  if (!role.empty() && std::exchange(logged_role_, role) != role) {
    WriteLog({.message = role,
              .fields = {
                  {"event", "cluster"}, {"epoch", status.epoch()}, {"primary", status.primary()}}});
  }
  std::set<std::string> present;
  for (const v1::ClusterProblem& problem : status.problems()) {
    // What follows the second colon is gRPC's, and changes from one try to the next.
    const std::string& what = problem.what();
    const std::string kind =
        what.substr(0, what.find(": ", std::min(what.find(": "), what.size()) + 1));
    present.insert(kind);
    if (!seen_problems_.contains(kind) || !logged_problems_.insert(kind).second) continue;
    const bool passes = problem.next_step() == kJustWait;
    WriteLog({.level = passes                  ? spdlog::level::info
                       : status.takes_writes() ? spdlog::level::warn
                                               : spdlog::level::err,
              .message = ToPrintable(absl::StrCat(what, "; next: ", problem.next_step())),
              .fields = {{"event", "cluster_problem"}}});
  }
  if (present.empty()) logged_problems_.clear();
  seen_problems_ = std::move(present);
  tenure().SetExcuse(status.problems().empty() ? "" : status.problems(0).what());
}

void Cluster::Leave(absl::FunctionRef<void()> tick) {
  constexpr Millis kLongestHandover{4000};
  constexpr Millis kLongestLeaving{1000};
  // Clients that still come here learn meanwhile where to go.
  constexpr Millis kLinger{300};
  const bool was_primary = tenure().epoch() != 0;
  const Millis deadline = BootTime() + (was_primary ? kLongestHandover : kLongestLeaving);
  for (bool has_left = false; !has_left && BootTime() < deadline;) {
    node_.With([&](Machine& machine) {
      machine.Leave();
      has_left = machine.HasLeft();
    });
    tick();
    std::this_thread::sleep_for(Millis(10));
  }
  if (was_primary && tenure().epoch() == 0) std::this_thread::sleep_for(kLinger);
}

}  // namespace pangolin::server
