#include "server/daemon/cluster/exchange.h"

#include <grpc/support/time.h>

#include "engine/base/status.h"

namespace pangolin::server {

bool SendInPieces(const google::protobuf::Message& message,
                  absl::FunctionRef<bool(const peer::Piece&)> send) {
  const std::string bytes = message.SerializeAsString();
  peer::Piece piece;
  for (size_t at = 0; !piece.last(); at += kPieceBytes) {
    piece.mutable_data()->assign(bytes, at, kPieceBytes);
    piece.set_last(at + kPieceBytes >= bytes.size());
    if (!send(piece)) return false;
  }
  return true;
}

Exchange::~Exchange() {
  if (stream_ == nullptr) return;
  stream_->WritesDone();
  context_->TryCancel();
  Close().IgnoreError();
}

void Exchange::Cancel() {
  const std::scoped_lock lock(mutex_);
  cancelled_ = true;
  if (context_ != nullptr) context_->TryCancel();
}

void Exchange::CancelIfStuck() {
  const std::scoped_lock lock(mutex_);
  if (opening_since_ && std::chrono::steady_clock::now() - *opening_since_ > kLongestConnecting) {
    context_->TryCancel();
  }
}

absl::Status Exchange::Open() {
  PGL_ASSIGN_OR_RETURN(const auto channel, dialer_.Dial(address_, use_));
  {
    const std::scoped_lock lock(mutex_);
    if (cancelled_) return absl::CancelledError("this node is stopping");
    context_ = std::make_unique<grpc::ClientContext>();
    opening_since_ = std::chrono::steady_clock::now();
  }
  dialer_.Authorize(*context_);
  if (patience_) context_->set_deadline(gpr_time_from_millis(patience_->count(), GPR_TIMESPAN));
  stream_ = peer::Peer::NewStub(channel)->Exchange(context_.get());
  const std::scoped_lock lock(mutex_);
  opening_since_.reset();
  return absl::OkStatus();
}

absl::Status Exchange::Close() {
  const absl::Status status = FromGrpcStatus(stream_->Finish());
  stream_.reset();
  return status.ok() ? absl::UnavailableError("it has hung up") : status;
}

absl::Status Exchange::TryCall(const peer::Request& request, peer::Reply& reply) {
  if (stream_ == nullptr) PGL_RETURN_IF_ERROR(Open());
  if (!SendInPieces(request, [&](const peer::Piece& piece) { return stream_->Write(piece); })) {
    return Close();
  }
  std::string bytes;
  for (peer::Piece piece; !piece.last() && bytes.size() <= kMostExchangeBytes;) {
    if (!stream_->Read(&piece)) return Close();
    bytes += piece.data();
  }
  if (bytes.size() <= kMostExchangeBytes && reply.ParseFromString(bytes)) return absl::OkStatus();
  context_->TryCancel();
  Close().IgnoreError();
  return absl::InternalError("its reply makes no sense");
}

peer::Reply Exchange::Call(const peer::Request& request) {
  peer::Reply reply;
  if (const absl::Status status = TryCall(request, reply); !status.ok()) {
    reply.Clear();
    reply.set_reason(std::string(status.message()));
  }
  return reply;
}

}  // namespace pangolin::server
