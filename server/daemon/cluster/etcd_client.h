// Reads and swaps the cluster's value in etcd, where it is JSON.
#pragma once

#include <string>
#include <vector>

#include "internal/etcd.pb.h"
#include "server/daemon/cluster/dialer.h"
#include "server/daemon/replication/world.h"

namespace pangolin::server {

// Each call takes a second at most. One thread uses it.
class EtcdClient {
 public:
  using Value = replication::World::Value;

  EtcdClient(Dialer& dialer, const ClusterOptions& options);

  // See World's ReadEtcd and SwapEtcd.
  absl::StatusOr<Value> Read(bool surely);
  absl::StatusOr<Value> Swap(const Value& expected, const peer::Config& next);

 private:
  template <typename Call>
  absl::Status Ask(Call call);
  absl::StatusOr<Value> Run(etcdserverpb::TxnRequest& request);
  absl::StatusOr<Value> Decode(const etcdserverpb::RangeResponse& response);

  Dialer& dialer_;
  const std::vector<std::string> addresses_;
  size_t current_ = 0;
  const std::string key_;
  const std::string scratch_key_;
  // Another release may write the same value in other bytes, and etcd compares bytes.
  Value last_;
  std::string last_text_;
};

}  // namespace pangolin::server
