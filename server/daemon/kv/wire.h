// Turns the bytes of kv.proto's requests into the engine's batches, and results into bytes.
//
// It works on protobuf's coded streams, not on generated messages. Those allocate and copy for
// every key and value, and they build a whole message before a limit can be checked: 80 MiB of
// empty operations or unknown fields would take gigabytes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/store.h>
#include <pangolin/watch.h>

#include "server/daemon/access/rules.h"

namespace pangolin::server {

inline constexpr size_t kMaxMessageBytes = size_t{80} << 20;
inline constexpr size_t kMaxOperations = 10'000;
// The most that a result takes in a response besides its value, or an error whose message is cut
// short. Setting this aside for every operation keeps any response within the limit.
inline constexpr size_t kResultOverheadBytes = 48;

// `method` is one of the calls that are answered from one Batch: those that name their keys.

// Overwrites the request half of `batch`, whose keys and values then point into `request`.
absl::Status DecodeRequest(Rpc method, std::string_view request, Batch& batch);

// Why an executed batch fails its call as a whole, if it does.
absl::Status CallStatus(Rpc method, const Batch& batch);

// Writes the response of a call that has not failed. Calls `allocate` once, with the exact size.
void EncodeResponse(Rpc method, const Batch& batch, absl::FunctionRef<uint8_t*(size_t)> allocate);

struct ScanPlan {
  ScanCursor cursor;
  uint64_t entries_left = 0;
};

absl::StatusOr<ScanPlan> DecodeScanRequest(std::string_view request);

void EncodeScanResponse(std::span<const ScanEntry> entries,
                        absl::FunctionRef<uint8_t*(size_t)> allocate);

absl::StatusOr<WatchOptions> DecodeWatchRequest(std::string_view request);
void EncodeWatchResponse(const WatchPage& page, absl::FunctionRef<uint8_t*(size_t)> allocate);

// These two are for DeleteRange and Count.
absl::StatusOr<ScanOptions> DecodeRangeRequest(Rpc method, std::string_view request);
void EncodeKeyCount(uint64_t count, absl::FunctionRef<uint8_t*(size_t)> allocate);

}  // namespace pangolin::server
