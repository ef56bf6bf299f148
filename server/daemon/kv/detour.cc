#include "server/daemon/kv/detour.h"

#include <utility>

#include <absl/strings/str_cat.h>
#include <grpcpp/generic/generic_stub.h>

#include "server/daemon/calls/credentials.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/cluster.h"

namespace pangolin::server {
namespace {

// Longer than a failover takes.
constexpr std::chrono::seconds kLongestWait{3};

}  // namespace

Detour::Detour(Owner& owner, Worker& worker, Rpc rpc, grpc::ServerContext& context,
               const grpc::ByteBuffer& request, bool may_redirect)
    : owner_(owner),
      worker_(worker),
      rpc_(rpc),
      context_(context),
      request_(request),
      begun_(!may_redirect),
      redirects_(may_redirect && !HeaderOf(context, kDirectHeader).empty()),
      give_up_at_(RoughlyNow() + kLongestWait) {}

void Detour::Try() {
  worker_.StopStirring(waiter_);
  if (const absl::Status awaited = owner_.CheckAwaited(); !awaited.ok()) return End(awaited, true);
  if (owner_.TryHere()) return;
  const Tenure::Route route = worker_.state().cluster->tenure().route();
  if (redirects_ && !route.address.empty()) {
    return End(absl::UnavailableError(absl::StrCat("the primary is at ", route.address)), true);
  }
  // A request that finds no connection must fail in a way that shows that it was never sent.
  if (route.channel != nullptr && route.channel->GetState(true) == GRPC_CHANNEL_READY) {
    if (!is_stream()) return Send(route.channel);
    for (const auto& line : route.lines) {
      place_ = line->streams.TryTake();
      if (!place_) continue;
      line_ = line;
      return Send(line->channel);
    }
  }
  Wait();
}

void Detour::Wait() {
  state_ = State::kWaiting;
  place_.reset();
  if (worker_.state().gate.closed()) return End(StoppingError(), true);
  if (RoughlyNow() < give_up_at_) return worker_.Stir(waiter_);
  const std::string excuse = worker_.state().cluster->tenure().excuse();
  End(absl::UnavailableError(absl::StrCat("this node finds no primary that serves",
                                          excuse.empty() ? "" : ": ", excuse)),
      true);
}

// On the wire every call is a stream, so one kind serves for all. The caller's token goes along,
// and with it its role.
void Detour::Send(const std::shared_ptr<grpc::Channel>& channel) {
  ++worker_.state().cluster->calls_passed_on;
  stream_.reset();
  upstream_ = std::make_unique<grpc::ClientContext>();
  PassHeadersOn(context_, *upstream_);
  upstream_->set_initial_metadata_corked(true);
  stream_ = grpc::GenericStub(channel).PrepareCall(upstream_.get(), std::string(RuleOf(rpc_).path),
                                                   worker_.queue());
  stream_->StartCall(nullptr);
  state_ = State::kWriting;
  stream_->WriteLast(request_, {}, static_cast<Tag*>(this));
}

void Detour::Next() {
  state_ = State::kReading;
  stream_->Read(&response_, static_cast<Tag*>(this));
}

void Detour::Cancel() {
  if (state_ != State::kWaiting && state_ != State::kEnded) upstream_->TryCancel();
}

grpc::Slice Detour::TakeResponse() {
  grpc::Slice slice;
  if (response_.Valid() && response_.Length() > 0) (void)response_.DumpToSingleSlice(&slice);
  response_.Clear();
  return slice;
}

void Detour::OnCompletion(bool ok) {
  if (state_ == State::kWriting) return Next();
  if (state_ == State::kFinishing) return OnFinished();
  has_response_ |= ok;
  if (ok && is_stream()) {
    state_ = State::kIdle;
    return owner_.OnRelayed(absl::OkStatus(), TakeResponse(), false);
  }
  state_ = State::kFinishing;
  stream_->Finish(&status_, static_cast<Tag*>(this));
}

void Detour::OnFinished() {
  if (has_response_ && !is_stream()) {
    state_ = State::kEnded;
    return owner_.OnRelayed(absl::OkStatus(), TakeResponse(), false);
  }
  const auto& trailers = upstream_->GetServerTrailingMetadata();
  was_answered_ = trailers.contains(kAnsweredTrailer);
  const bool is_away = status_.error_code() == grpc::UNAVAILABLE;
  const bool only_reads = is_stream() || rpc_ == Rpc::kGet || rpc_ == Rpc::kCount;
  const bool unexecuted = trailers.contains(kPrimaryTrailer) || (is_away && only_reads);
  if (unexecuted && !has_response_ && RoughlyNow() < give_up_at_) return Wait();
  if (status_.error_code() == grpc::CANCELLED) {
    const absl::Status awaited = owner_.CheckAwaited();
    return End(awaited.ok() ? StoppingError() : awaited, only_reads);
  }
  if (status_.ok() && rpc_ != Rpc::kScan) {
    return End(absl::UnavailableError("the primary has ended the call"), only_reads);
  }
  End(FromGrpcStatus(status_), unexecuted);
}

void Detour::End(const absl::Status& status, bool unexecuted) {
  state_ = State::kEnded;
  owner_.OnRelayed(status, grpc::Slice(), unexecuted && !(begun_ && rpc_ == Rpc::kDeleteRange));
}

}  // namespace pangolin::server
