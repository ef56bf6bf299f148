#include <string>
#include <utility>

#include "server/daemon/admin/cluster_calls.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/calls/errors.h"

namespace pangolin::server {
namespace {

// Each other node has two, and one for each key that it is fetching.
constexpr int kMaxExchanges = 48;

absl::Status TakePiece(ServerState& state, const peer::Piece& piece, SyncCall& call) {
  PGL_RETURN_IF_ERROR(call.CheckClient());
  PGL_RETURN_IF_ERROR(CheckInCluster(state));
  std::string& bytes = call.gathered();
  if (bytes.size() + piece.data().size() > kMostExchangeBytes) {
    return absl::ResourceExhaustedError("the request is larger than any that a node makes");
  }
  bytes += piece.data();
  if (!piece.last()) return absl::OkStatus();
  peer::Request request;
  if (!request.ParseFromString(std::exchange(bytes, std::string()))) return MalformedError();
  PGL_ASSIGN_OR_RETURN(const peer::Reply reply, state.cluster->Handle(std::move(request), [&] {
    return call.CheckClient();
  }));
  absl::Status sent;
  SendInPieces(reply, [&](const peer::Piece& part) { return (sent = call.Send(part)).ok(); });
  return sent;
}

}  // namespace

void AddPeerCall(SyncService& service) { service.Add(Rpc::kExchange, kMaxExchanges, TakePiece); }

}  // namespace pangolin::server
