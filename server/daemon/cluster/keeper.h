// Does to the store what the replication logic asks: keeps the badge, and takes in entries and
// pages.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <span>
#include <string>

#include <absl/container/btree_map.h>

#include "server/daemon/cluster/messages.h"
#include "server/daemon/replication/world.h"

namespace pangolin::server {

// For a daemon without --etcd: logs what its operator must know if the pool was a node's.
void WarnIfOfCluster(Store& store);

class Keeper {
 public:
  // `history_bytes` is 0 for the default.
  Keeper(Store& store, Replica& replica, uint64_t history_bytes)
      : store_(store), replica_(replica), history_bytes_(history_bytes) {}

  // Comes first. The badge is empty for a pool that is in no cluster, or has left one.
  absl::StatusOr<peer::Badge> Load();

  // Any thread may call these.

  [[nodiscard]] Tags tags() const { return Tags(cluster_); }
  // Those facts that a change to the log or the badge alters.
  void Describe(replication::Facts& facts) const;
  [[nodiscard]] bool has_left_cluster() const { return has_left_cluster_; }
  // A pool that has yet to join takes no more by default, so that it has as much room for keys.
  void NotePrimaryHistory(uint64_t blocks) {
    primary_history_bytes_ = blocks * replication::kLogBlockBytes;
  }
  // Has the primary send these keys again.
  void Want(std::span<const std::string> keys);

  // One thread at a time may call these. See World's methods of the same names.

  absl::Status Found(uint64_t cluster);
  absl::Status Save(peer::Badge badge);
  absl::Status Lead(uint32_t epoch);
  absl::Status Refill(absl::FunctionRef<bool()> go_on);
  peer::Reply CarryOut(peer::Order& order);

 private:
  absl::Status MakeHistory();
  absl::Status Write(const peer::Badge& badge);
  absl::Status SetComplete(bool complete);
  absl::Status Append(peer::Order& order);
  absl::Status DropWanted();
  absl::Status Rewind(LogPosition limit);
  void WantAll();
  void Got(const RecordPage& page);

  Store& store_;
  Replica& replica_;
  const uint64_t history_bytes_;
  bool has_history_ = false;
  uint32_t leading_epoch_ = 0;
  peer::Badge badge_;

  std::atomic<uint64_t> cluster_ = 0;
  std::atomic<uint64_t> primary_history_bytes_ = 0;
  std::atomic<bool> has_left_cluster_ = false;
  mutable std::mutex mutex_;
  bool complete_ = false;
  absl::btree_map<std::string, std::string> wanted_;  // the ends of spans, by their first keys
  uint64_t keys_copied_ = 0;
};

}  // namespace pangolin::server
