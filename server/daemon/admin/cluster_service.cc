#include <algorithm>
#include <string>

#include <absl/strings/str_cat.h>
#include <grpc/support/time.h>
#include <spdlog/spdlog.h>

#include "pangolin/v1/cluster.grpc.pb.h"
#include "server/daemon/admin/cluster_calls.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/status.h"

namespace pangolin::server {
namespace {

using std::chrono::milliseconds;
using v1::ClusterStatus;
using Stub = v1::Cluster::Stub;

constexpr int kMaxCommands = 4;
constexpr int kMaxStatusCalls = 32;
constexpr milliseconds kLongestChange{10'000};
// For a node that may be starting, or may not exist.
constexpr milliseconds kWaitForSecond{3000};

template <typename Request>
using Method = grpc::Status (Stub::*)(grpc::ClientContext*, const Request&, ClusterStatus*);

// With no `patience` it lasts as long as the caller's call does.
template <typename Request>
absl::StatusOr<ClusterStatus> Ask(const std::shared_ptr<grpc::Channel>& channel, SyncCall& call,
                                  Method<Request> method, const Request& request,
                                  milliseconds patience = {}) {
  const std::unique_ptr<grpc::ClientContext> context = call.PassOn();
  if (patience.count() != 0) {
    context->set_deadline(gpr_time_from_millis(patience.count(), GPR_TIMESPAN));
  }
  ClusterStatus status;
  PGL_RETURN_IF_ERROR(
      FromGrpcStatus((*v1::Cluster::NewStub(channel).*method)(context.get(), request, &status)));
  return status;
}

absl::StatusOr<ClusterStatus> AskForStatus(const std::shared_ptr<grpc::Channel>& channel,
                                           SyncCall& call) {
  return Ask(channel, call, &Stub::GetClusterStatus, v1::GetClusterStatusRequest(),
             milliseconds(1500));
}

// The primary's, with what only this node knows to be wrong.
ClusterStatus BestStatus(ServerState& state, SyncCall& call, bool asks_primary) {
  ClusterStatus own = state.cluster->GetStatus();
  const auto channel = asks_primary ? state.cluster->tenure().route().channel : nullptr;
  if (own.primary().empty() || own.primary() == own.answered_by()) return own;
  absl::StatusOr<ClusterStatus> theirs = channel != nullptr
                                             ? AskForStatus(channel, call)
                                             : absl::UnavailableError("it has just changed");
  if (!theirs.ok()) {
    AddProblem(
        own,
        absl::StrCat(own.answered_by(), " cannot ask the primary: ", theirs.status().message()),
        "run pangolinctl cluster status again, or on the primary");
    return own;
  }
  for (const v1::ClusterProblem& problem : own.problems()) {
    if (std::ranges::count(theirs->problems(), problem.what(), &v1::ClusterProblem::what) == 0) {
      *theirs->add_problems() = problem;
    }
  }
  return *std::move(theirs);
}

// Sends the status as it is once it `holds`, or when the time is up.
absl::Status Conclude(ServerState& state, SyncCall& call, milliseconds patience,
                      absl::FunctionRef<bool(const ClusterStatus&)> holds,
                      const absl::Status& if_not = absl::OkStatus()) {
  ClusterStatus status;
  const auto is_over = [&] { return holds(status = BestStatus(state, call, true)); };
  if (!WaitUntil(call, patience, is_over)) PGL_RETURN_IF_ERROR(if_not);
  return call.Send(status);
}

absl::Status ServeClusterStatus(ServerState& state, const v1::GetClusterStatusRequest& request,
                                SyncCall& call) {
  PGL_RETURN_IF_ERROR(CheckInCluster(state));
  if (!request.verify()) return call.Send(BestStatus(state, call, !call.HasHeader(kDirectHeader)));
  PGL_RETURN_IF_ERROR(call.CheckRole(Role::kAdmin, "comparing the nodes"));
  const CallGate::Pass pass = state.gate.Enter();
  if (!pass) return StoppingError();
  if (const auto channel = ChannelToPrimary(state, call)) {
    PGL_ASSIGN_OR_RETURN(const ClusterStatus status,
                         Ask(channel, call, &Stub::GetClusterStatus, request));
    return call.Send(status);
  }
  ClusterStatus status = state.cluster->GetStatus();
  const absl::Status verified = state.cluster->comparer().Verify(
      status, [&] { return state.gate.closed() ? StoppingError() : call.CheckClient(); });
  if (!verified.ok()) {
    AddProblem(status, absl::StrCat("the nodes were not compared: ", verified.message()),
               "verify again once two nodes are in sync");
  }
  return call.Send(status);
}

// A node that has only just started has yet to hear from etcd.
absl::Status BeginCommand(ServerState& state, SyncCall& call) {
  PGL_RETURN_IF_ERROR(CheckInCluster(state));
  WaitUntil(call, kWaitForSecond, [&] { return state.cluster->HearsEtcd(); });
  return state.gate.closed() ? StoppingError() : absl::OkStatus();
}

absl::Status ServeInit(ServerState& state, const v1::InitRequest& /*request*/, SyncCall& call) {
  PGL_RETURN_IF_ERROR(BeginCommand(state, call));
  PGL_RETURN_IF_ERROR(state.cluster->Init([&] { return call.CheckClient(); }));
  spdlog::info("{} made this node's data the cluster's", call.ClientName());
  return Conclude(state, call, kWaitForSecond,
                  [](const auto& now) { return now.problems().empty(); });
}

absl::Status TryToForce(ServerState& state, SyncCall& call) {
  if (const std::string address = state.cluster->NamedPrimary(); !address.empty()) {
    const auto channel = state.cluster->dialer().Dial(address, Dialer::Use::kCalls);
    const ClusterStatus theirs =
        channel.ok() ? AskForStatus(*channel, call).value_or(ClusterStatus()) : ClusterStatus();
    if (theirs.takes_writes()) {
      return absl::FailedPreconditionError(
          absl::StrCat(theirs.primary(),
                       " is the primary, and takes writes. Use cluster handover; or if etcd "
                       "has lost the cluster, run this there"));
    }
  }
  return state.cluster->ForcePrimary([&] { return call.CheckClient(); });
}

absl::Status ServeForcePrimary(ServerState& state, const v1::ForcePrimaryRequest& request,
                               SyncCall& call) {
  PGL_RETURN_IF_ERROR(CheckInCluster(state));
  if (!request.accept_data_loss()) {
    return absl::InvalidArgumentError(
        "it may lose answered writes, so accept_data_loss must be set");
  }
  PGL_RETURN_IF_ERROR(BeginCommand(state, call));
  // Nodes that cannot serve may keep taking over from each other.
  constexpr int kMostTries = 5;
  absl::Status forced = TryToForce(state, call);
  for (int tries = 1; tries < kMostTries && forced.message() == replication::kLostRace; ++tries) {
    forced = TryToForce(state, call);
  }
  PGL_RETURN_IF_ERROR(forced);
  spdlog::warn("{} forced this node to be the primary", call.ClientName());
  return Conclude(state, call, kWaitForSecond, [](const auto& now) { return now.takes_writes(); });
}

absl::Status ServeHandover(ServerState& state, const v1::HandoverRequest& request, SyncCall& call) {
  PGL_RETURN_IF_ERROR(BeginCommand(state, call));
  if (const auto channel = ChannelToPrimary(state, call)) {
    PGL_RETURN_IF_ERROR(Ask(channel, call, &Stub::Handover, request).status());
  } else {
    PGL_RETURN_IF_ERROR(state.cluster->HandOver(request.node()));
    spdlog::info("{} asked for a handover to {}", call.ClientName(), request.node());
  }
  return Conclude(
      state, call, kLongestChange,
      [&](const ClusterStatus& now) {
        return now.primary() == request.node() && now.takes_writes();
      },
      absl::UnavailableError(absl::StrCat(request.node(), " has not begun to take writes")));
}

absl::Status ServeRemove(ServerState& state, const v1::RemoveRequest& request, SyncCall& call) {
  PGL_RETURN_IF_ERROR(BeginCommand(state, call));
  if (const auto channel = ChannelToPrimary(state, call)) {
    PGL_ASSIGN_OR_RETURN(const ClusterStatus status, Ask(channel, call, &Stub::Remove, request));
    return call.Send(status);
  }
  PGL_RETURN_IF_ERROR(state.cluster->Remove(request.node()));
  spdlog::info("{} asked to remove {}", call.ClientName(), request.node());
  return Conclude(
      state, call, kLongestChange,
      [&](const ClusterStatus& now) {
        return std::ranges::count(now.nodes(), request.node(), &v1::ClusterNode::name) == 0;
      },
      absl::UnavailableError("etcd has not confirmed the removal, which may yet happen"));
}

}  // namespace

void AddClusterCalls(SyncService& service) {
  service.Add(Rpc::kGetClusterStatus, kMaxStatusCalls, ServeClusterStatus);
  service.Add(Rpc::kInit, kMaxCommands, ServeInit);
  service.Add(Rpc::kHandover, kMaxCommands, ServeHandover);
  service.Add(Rpc::kRemove, kMaxCommands, ServeRemove);
  service.Add(Rpc::kForcePrimary, kMaxCommands, ServeForcePrimary);
}

}  // namespace pangolin::server
