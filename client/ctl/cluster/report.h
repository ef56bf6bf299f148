// A node's account of its cluster, put into words.
#pragma once

#include <string>

#include "client/ctl/exit_status.h"
#include "pangolin/v1/cluster.pb.h"

namespace pangolin::ctl {

ExitStatus ExitStatusFor(const v1::ClusterStatus& status);

// The state, each problem with its next step, and a table of the nodes.
std::string DescribeCluster(const v1::ClusterStatus& status);

}  // namespace pangolin::ctl
