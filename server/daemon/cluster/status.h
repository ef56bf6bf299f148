// Says how the cluster stands, what is wrong, and what to run next.
#pragma once

#include <string>

#include "pangolin/v1/cluster.pb.h"
#include "server/daemon/replication/machine.h"

namespace pangolin::server {

inline constexpr const char* kJustWait = "wait, and run pangolinctl cluster status again";

// As this node sees it. It leaves the cluster's name to the caller.
v1::ClusterStatus DescribeCluster(const replication::Machine& machine, bool has_left_cluster,
                                  const std::string& order_error);

void AddProblem(v1::ClusterStatus& status, const std::string& what, const std::string& next_step);

}  // namespace pangolin::server
