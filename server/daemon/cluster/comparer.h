// What the primary reads from the other members: keys that it has lost, and all keys to compare.
#pragma once

#include <atomic>
#include <cstdint>
#include <string>
#include <vector>

#include "pangolin/v1/cluster.pb.h"
#include "server/daemon/cluster/node.h"

namespace pangolin::server {

// Safe to use from any thread.
class Comparer {
 public:
  Comparer(Node& node, Dialer& dialer) : node_(node), dialer_(dialer) {}

  // See Replica::Hooks.
  absl::StatusOr<RecordPage> Fetch(const KeySpan& span, LogPosition head);
  [[nodiscard]] uint64_t keys_fetched() const { return keys_fetched_; }

  // Adds a problem for each member whose keys differ, and sets `keys_verified`. Writes go on.
  absl::Status Verify(v1::ClusterStatus& status, absl::FunctionRef<absl::Status()> go_on);

 private:
  struct Member {
    peer::Node node;
    uint32_t epoch = 0;
  };

  // Empty unless this node is the primary.
  std::vector<Member> Members();
  // kDataLoss if it has lost a key there. If `exactly`, its log must end at `head`.
  absl::StatusOr<RecordPage> Read(const Member& member, const KeySpan& span, LogPosition head,
                                  bool exactly);
  // How the member differs in the first keys of `rest`, which it then leaves out. Empty if not.
  absl::StatusOr<std::string> CompareSome(const Member& member, KeySpan& rest, uint64_t& keys);

  Node& node_;
  Dialer& dialer_;
  std::atomic<uint64_t> keys_fetched_ = 0;
};

}  // namespace pangolin::server
