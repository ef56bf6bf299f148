// How a client has the server drop the calls that it has given up.
#pragma once

#include <atomic>
#include <cstdint>
#include <random>

#include <absl/strings/str_cat.h>
#include <grpcpp/client_context.h>

namespace pangolin::client {

// The server drops a call once it has seen a higher epoch of that kind from the same sender. Its
// trailer marks an error that it gave itself, after which nothing is left to drop.
inline constexpr const char* kSenderHeader = "pangolin-sender";
inline constexpr const char* kAnsweredTrailer = "pangolin-answered";

struct Sender {
  static uint64_t RandomId() {
    std::random_device device;
    return std::uniform_int_distribution<uint64_t>()(device);
  }

  // Returns the epoch of transactions that the call bears.
  uint64_t Sign(grpc::ClientContext& context) const {
    const uint64_t txns = txn_epoch;
    context.AddMetadata(kSenderHeader, absl::StrCat(id, " ", stream_epoch.load(), " ", txns));
    return txns;
  }

  const uint64_t id = RandomId();
  std::atomic<uint64_t> stream_epoch = 0;
  std::atomic<uint64_t> txn_epoch = 0;
};

}  // namespace pangolin::client
