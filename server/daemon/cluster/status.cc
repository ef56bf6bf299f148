#include "server/daemon/cluster/status.h"

#include <algorithm>

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

namespace pangolin::server {
namespace {

using peer::Reply;
using replication::Link;
using replication::Machine;
using replication::Register;
using replication::Roster;
using replication::Self;

constexpr const char* kStartAfresh =
    "check --pool, --cluster and --node. To have it join with nothing, stop it, move its pool "
    "away, "
    "and start it with --create";

// A pool that has taken over a name stands for it.
v1::ClusterNode& Row(v1::ClusterStatus& status, const peer::Node& node, bool in_sync) {
  const auto same = std::ranges::find(*status.mutable_nodes(), node.name(), &v1::ClusterNode::name);
  v1::ClusterNode& row = same != status.mutable_nodes()->end() ? *same : *status.add_nodes();
  row.Clear();
  row.set_name(node.name());
  row.set_address(node.address());
  row.set_in_sync(in_sync);
  return row;
}

void DescribeEtcd(const Self& self, v1::ClusterStatus& status) {
  const Register& etcd = self.etcd();
  const std::string& name = self.node().name();
  if (!etcd.reach().ok()) {
    AddProblem(status, absl::StrCat(name, " cannot use etcd: ", etcd.reach().message()),
               "bring etcd back, or check --etcd. Until then no node can take over, join or leave");
  }
  constexpr const char* kForce =
      "if --etcd and --cluster are right, run pangolinctl cluster force-primary "
      "--accept-data-loss on the node that was primary last";
  switch (etcd.fault()) {
    case Register::Fault::kWiped:
      return AddProblem(status, "etcd has been wiped, or is not this cluster's", kForce);
    case Register::Fault::kRestored:
      return AddProblem(status, "etcd has been restored to an older state of the cluster", kForce);
    case Register::Fault::kForeign:
      return AddProblem(
          status,
          absl::StrCat(name,
                       " is refused: its pool belongs to another cluster than the one in etcd"),
          kStartAfresh);
    case Register::Fault::kNone:
      break;
  }
  if (!etcd.config() && !etcd.is_bound() && etcd.reach().ok()) {
    AddProblem(status, "the cluster has not been set up",
               "run pangolinctl cluster init on the node whose data it is to have. If it has run "
               "before, etcd has lost it: ask a node with its data instead");
  }
}

void DescribeSeat(const Self& self, const Roster::Seat& seat, v1::ClusterStatus& status) {
  const Link& link = *seat.link;
  const std::string& name = link.node().name();
  v1::ClusterNode& row = Row(status, link.node(), seat.is_member);
  const uint64_t head = self.facts().head.number();
  const uint64_t theirs = std::max(link.report().head().number(), link.acked().number());
  row.set_lag_bytes((head - std::min(head, theirs)) * replication::kLogBlockBytes);
  const auto add = [&](const char* state, const std::string& what, const std::string& next_step) {
    row.set_state(state);
    AddProblem(status, absl::StrCat(name, " ", what), next_step);
  };
  if (link.is_silent() || !link.was_heard()) {
    add("unreachable",
        absl::StrCat("cannot be reached at its advertised address ", link.node().address(),
                     link.silence().empty() ? "" : ": ", link.silence()),
        absl::StrCat("start it, or check its --advertise and the network. If it is gone for good, "
                     "run pangolinctl cluster remove ",
                     name));
  } else if (const std::string trouble = link.trouble(); !trouble.empty()) {
    add("failing", absl::StrCat("cannot follow: ", trouble),
        "run pangolinctl status on it. Grow its pool if that is too small, or give it a new one");
  } else if (!link.report().complete()) {
    row.set_keys_copied(link.report().keys_copied());
    row.set_keys_expected(self.facts().key_count);
    const bool is_held = !link.page_error().empty();
    add("copying", is_held ? "cannot finish its copy: " + link.page_error() : "is copying keys",
        is_held ? "run pangolinctl lost on the primary" : kJustWait);
  } else if (!seat.is_member) {
    add("catching up", "is catching up", kJustWait);
  } else if (!link.report().sound()) {
    add("in sync", "has lost keys that it cannot name, and will fetch them", kJustWait);
  } else {
    row.set_state("in sync");
  }
}

void DescribeAsPrimary(const Self& self, const replication::Primary& primary,
                       v1::ClusterStatus& status) {
  status.set_primary(self.node().name());
  const replication::View& view = primary.view();
  status.set_takes_writes(view.takes_writes && self.Now() < view.lease_until &&
                          self.trouble().empty());
  Row(status, self.node(), true).set_state("primary");
  for (const Roster::Seat& seat : primary.roster().seats()) {
    if (!seat.is_replaced) DescribeSeat(self, seat, status);
  }
  if (status.takes_writes()) return;
  AddProblem(
      status, "the cluster takes no writes",
      primary.roster().CountGood() > 0
          ? kJustWait
          : "a write needs two nodes in sync: bring one back, or start one with an empty pool");
}

void DescribeAsFollower(const Machine& machine, bool has_left_cluster, v1::ClusterStatus& status) {
  const Self& self = machine.self();
  const replication::Follower& follower = machine.follower();
  const peer::Config& config = self.config();
  const std::string& name = self.node().name();
  for (const peer::Node& node : config.nodes())
    Row(status, node, node.in_sync()).set_state("unknown");
  const peer::Node* primary = replication::FindNode(config, config.primary());
  const Reply& knock = follower.last_knock();
  std::string refusal = follower.Unfitness(config);
  if (!refusal.empty() && has_left_cluster) refusal = "its pool has been written to without --etcd";
  if (refusal.empty() && knock.outcome() == Reply::REFUSED) refusal = knock.reason();
  if (follower.has_primary() && primary != nullptr) {
    status.set_primary(primary->name());
  } else if (!refusal.empty()) {
    AddProblem(
        status, absl::StrCat(name, " is refused: ", refusal),
        absl::StrContains(refusal, "too small") ? "run pangolinctl grow on it" : kStartAfresh);
  } else if (knock.outcome() == Reply::FAILED) {
    AddProblem(status, absl::StrCat(name, " cannot join: ", knock.reason()),
               "check its --advertise, its TLS and tokens, and the network");
  } else if (primary != nullptr) {
    AddProblem(status,
               absl::StrCat(name, " does not hear from the primary, ", primary->name(), " at ",
                            primary->address(), knock.reason().empty() ? "" : ": ", knock.reason()),
               "start a node that is in sync. If all of those are lost for good, run pangolinctl "
               "cluster force-primary --accept-data-loss on the best that is left");
  }
}

}  // namespace

void AddProblem(v1::ClusterStatus& status, const std::string& what, const std::string& next_step) {
  v1::ClusterProblem& problem = *status.add_problems();
  problem.set_what(what);
  problem.set_next_step(next_step);
}

v1::ClusterStatus DescribeCluster(const Machine& machine, bool has_left_cluster,
                                  const std::string& order_error) {
  const Self& self = machine.self();
  v1::ClusterStatus status;
  status.set_answered_by(self.node().name());
  DescribeEtcd(self, status);
  if (self.etcd().config()) status.set_epoch(self.config().epoch());
  if (machine.primary() != nullptr) {
    DescribeAsPrimary(self, *machine.primary(), status);
  } else if (self.etcd().config()) {
    DescribeAsFollower(machine, has_left_cluster, status);
  }
  const std::string& trouble =
      self.trouble().empty() && machine.primary() == nullptr ? order_error : self.trouble();
  if (!trouble.empty()) {
    AddProblem(status, absl::StrCat(self.node().name(), " cannot store writes: ", trouble),
               "run pangolinctl status on it");
  }
  std::sort(status.mutable_nodes()->pointer_begin(), status.mutable_nodes()->pointer_end(),
            [](const auto* one, const auto* other) { return one->name() < other->name(); });
  return status;
}

}  // namespace pangolin::server
