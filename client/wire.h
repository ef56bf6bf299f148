// Between the public types and the messages of kv.proto.
#pragma once

#include <cstddef>
#include <utility>

#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "pangolin/v1/kv.pb.h"

namespace pangolin::client {

inline constexpr size_t kMaxMessageBytes = size_t{80} << 20;

// The server checks these too, but an oversized operation would first break a shared stream.
absl::Status Validate(const Operation& operation);

// Moves the key and value out of a write. A get stays whole, since it may be sent again.
void Encode(Operation& operation, v1::Operation& out);
v1::ScanRequest Encode(const ScanOptions& options);
v1::WatchRequest Encode(const WatchOptions& options);
v1::Entry Encode(std::string key, Record record);

template <typename Request>
Request WithBounds(const auto& bounds) {
  Request request;
  request.set_start_key(bounds.start_key);
  request.set_end_key(bounds.end_key);
  request.set_prefix(bounds.prefix);
  return request;
}

// Moves the value out of `result`. kInternal if it does not answer an operation of this kind.
absl::StatusOr<Result> Decode(Operation::Kind kind, v1::Result& result);
// Moves the key and value out. kInternal for a kind that this client does not know.
absl::StatusOr<Change> Decode(v1::Change& change);

// Moves the value out of a v1::GetResponse or a v1::Entry.
template <typename Message>
Record TakeRecord(Message& message) {
  return {.value = std::move(*message.mutable_value()),
          .version = message.version(),
          .expire_unix_millis = message.expire_unix_millis()};
}

}  // namespace pangolin::client
