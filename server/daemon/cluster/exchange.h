// One stream of requests to another node, and the pieces in which they travel.
#pragma once

#include <chrono>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include <absl/functional/function_ref.h>

#include "internal/peer.grpc.pb.h"
#include "server/daemon/cluster/dialer.h"

namespace pangolin::server {

inline constexpr size_t kPieceBytes = size_t{512} << 10;
// A full batch, the largest entry, and a page with the largest value.
inline constexpr size_t kMostExchangeBytes = size_t{256} << 20;

// Stops at the first piece for which `send` returns false, and returns that.
bool SendInPieces(const google::protobuf::Message& message,
                  absl::FunctionRef<bool(const peer::Piece&)> send);

// It opens its stream when it needs one. One thread uses it, and any may cancel it.
class Exchange {
 public:
  // With a `patience`, each stream lasts no longer than that.
  Exchange(Dialer& dialer, std::string address, Dialer::Use use,
           std::optional<std::chrono::milliseconds> patience = std::nullopt)
      : dialer_(dialer), address_(std::move(address)), use_(use), patience_(patience) {}
  Exchange(const Exchange&) = delete;
  Exchange& operator=(const Exchange&) = delete;
  ~Exchange();

  // UNHEARD, with a reason, if there is no reply.
  peer::Reply Call(const peer::Request& request);
  // For good.
  void Cancel();
  // Fails a call that has long waited for a connection. Any thread may call it.
  void CancelIfStuck();

 private:
  absl::Status Open();
  absl::Status Close();
  absl::Status TryCall(const peer::Request& request, peer::Reply& reply);

  Dialer& dialer_;
  const std::string address_;
  const Dialer::Use use_;
  const std::optional<std::chrono::milliseconds> patience_;
  std::mutex mutex_;
  bool cancelled_ = false;
  std::optional<std::chrono::steady_clock::time_point> opening_since_;
  std::unique_ptr<grpc::ClientContext> context_;
  std::unique_ptr<grpc::ClientReaderWriter<peer::Piece, peer::Piece>> stream_;
};

}  // namespace pangolin::server
