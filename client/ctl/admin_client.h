// The Admin service's calls, with gRPC kept out of sight.
#pragma once

#include <cstdint>
#include <memory>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "pangolin/v1/admin.pb.h"

namespace pangolin::ctl {

// Call before any other use of gRPC. Keeps its log off standard error unless GRPC_VERBOSITY is set.
void PrepareGrpc();

class AdminClient {
 public:
  explicit AdminClient(const client::Options& options);
  AdminClient(const AdminClient&) = delete;
  AdminClient& operator=(const AdminClient&) = delete;
  ~AdminClient();

  absl::StatusOr<v1::GetStatusResponse> GetStatus();
  absl::StatusOr<v1::InjectFaultResponse> InjectFault(const v1::InjectFaultRequest& request);
  absl::StatusOr<v1::ListEventsResponse> ListEvents(uint32_t limit);
  absl::StatusOr<v1::ListLostKeysResponse> ListLostKeys(uint32_t limit);
  // It has no timeout, since it takes as long as a scrub.
  absl::Status AcceptLoss();
  // Returns the finished pass. It has no timeout, since a pass takes as long as the pool is large.
  absl::StatusOr<v1::ScrubProgress> Scrub(
      absl::FunctionRef<void(const v1::ScrubProgress&)> observe);
  absl::StatusOr<v1::GrowResponse> Grow(uint64_t pool_bytes);
  // Stops at the first error that `take` returns. The timeout bounds the wait for each message.
  // With `may_block`, little is read ahead of `take`, so that the server sees how that is doing.
  absl::Status Backup(bool may_block, absl::FunctionRef<absl::Status(v1::BackupChunk&)> take);

 private:
  struct Impl;

  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin::ctl
