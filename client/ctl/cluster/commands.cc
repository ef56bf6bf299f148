// cluster init, status, handover, remove and force-primary.
#include "client/ctl/commands.h"

#include <chrono>
#include <string>

#include "client/channel.h"
#include "client/ctl/cluster/report.h"
#include "client/ctl/json.h"
#include "client/ctl/servers.h"
#include "client/ctl/text.h"
#include "pangolin/v1/cluster.grpc.pb.h"

namespace pangolin::ctl {
namespace {

using ClusterStub = v1::Cluster::Stub;
template <typename Request>
using ClusterMethod = grpc::Status (ClusterStub::*)(grpc::ClientContext*, const Request&,
                                                    v1::ClusterStatus*);

template <typename Request>
absl::StatusOr<v1::ClusterStatus> CallCluster(const client::Options& node,
                                              ClusterMethod<Request> method, const Request& request,
                                              std::chrono::milliseconds timeout) {
  ClusterStub stub(client::OpenChannel(node));
  grpc::ClientContext context;
  context.set_deadline(client::ToTimespec(client::DeadlineAfter(timeout)));
  client::Authorize(context, node);
  v1::ClusterStatus status;
  const grpc::Status ended = (stub.*method)(&context, request, &status);
  if (!ended.ok()) return client::FromGrpc(ended, node);
  return status;
}

// A count of 0 would pass for a comparison that was made.
void PrintCluster(const Arguments& arguments, const v1::ClusterStatus& status, Output& output) {
  output.Write(arguments.json ? JsonLine(status, arguments.hex,
                                         status.has_keys_verified() ? "" : "keys_verified")
                              : DescribeCluster(status));
}

// A change goes to one node, once: after a broken call it may have been made.
template <typename Request>
Outcome ChangeCluster(const Arguments& arguments, ClusterMethod<Request> method,
                      const Request& request, const std::string& done, Output& output) {
  const absl::StatusOr<client::Options> node = FirstThatAnswers(arguments.connection);
  if (!node.ok()) return node.status();
  const auto status = CallCluster(*node, method, request, node->timeout);
  if (client::IsUnreachable(status.status())) {
    return client::WithRemark(status.status(),
                              "'pangolinctl cluster status' shows whether it took effect");
  }
  if (!status.ok()) return status.status();
  if (!arguments.json) output.Write(done + "\n\n");
  PrintCluster(arguments, *status, output);
  return ExitStatus::kFine;
}

absl::Status NeedsOneAddress(const std::string& action) {
  return absl::InvalidArgumentError("'cluster " + action +
                                    "' acts on the node that it talks to; give --server that "
                                    "node's address, and no list");
}

}  // namespace

Outcome RunClusterStatus(const Arguments& arguments, Output& output) {
  v1::GetClusterStatusRequest request;
  request.set_verify(arguments.verify);
  const std::chrono::milliseconds timeout =
      arguments.verify ? arguments.range_call.timeout.value_or(client::kLongestTimeout)
                       : arguments.connection.timeout;
  absl::StatusOr<v1::ClusterStatus> status;
  const auto node = TryEachServer(arguments.connection, [&](const client::Options& candidate) {
    status = CallCluster(candidate, &ClusterStub::GetClusterStatus, request, timeout);
    return status.status();
  });
  if (!node.ok()) return node.status();
  if (!status.ok()) return status.status();
  PrintCluster(arguments, *status, output);
  const ExitStatus exit_status = ExitStatusFor(*status);
  if (!arguments.verify || status->has_keys_verified()) return exit_status;
  Complain("the keys were not compared to the end");
  return exit_status == ExitStatus::kFine ? ExitStatus::kFailure : exit_status;
}

Outcome RunClusterInit(const Arguments& arguments, Output& output) {
  if (client::IsList(arguments.connection.address)) return NeedsOneAddress("init");
  return ChangeCluster(arguments, &ClusterStub::Init, v1::InitRequest(),
                       "This node's data is now the cluster's.", output);
}

Outcome RunClusterHandover(const Arguments& arguments, Output& output) {
  v1::HandoverRequest request;
  request.set_node(arguments.node);
  return ChangeCluster(arguments, &ClusterStub::Handover, request,
                       "Handed over to " + Escape(arguments.node) + ".", output);
}

Outcome RunClusterRemove(const Arguments& arguments, Output& output) {
  v1::RemoveRequest request;
  request.set_node(arguments.node);
  return ChangeCluster(arguments, &ClusterStub::Remove, request,
                       "Removed " + Escape(arguments.node) + ".", output);
}

// The command line has checked for --accept-data-loss.
Outcome RunClusterForcePrimary(const Arguments& arguments, Output& output) {
  if (client::IsList(arguments.connection.address)) return NeedsOneAddress("force-primary");
  v1::ForcePrimaryRequest request;
  request.set_accept_data_loss(true);
  return ChangeCluster(arguments, &ClusterStub::ForcePrimary, request,
                       "This node is now the primary.", output);
}

}  // namespace pangolin::ctl
