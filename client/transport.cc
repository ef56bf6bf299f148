#include "client/transport.h"

#include <atomic>
#include <mutex>
#include <random>
#include <string>
#include <utility>

#include <absl/functional/any_invocable.h>
#include <absl/strings/str_cat.h>
#include <google/protobuf/arena.h>
#include <grpcpp/alarm.h>

#include "client/channel.h"
#include "client/stepped_call.h"
#include "common/standard_streams.h"
#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::client {
namespace {

// The server drops a call once it has seen a higher epoch of that kind from the same sender. Its
// trailer marks an error that it gave itself, after which nothing is left to drop.
constexpr const char* kSenderHeader = "pangolin-sender";
constexpr const char* kAnsweredTrailer = "pangolin-answered";

uint64_t RandomId() {
  std::random_device device;
  return std::uniform_int_distribution<uint64_t>()(device);
}

// Each tag on the transport's queue is one of these. It owns whatever its operation still needs.
using Continuation = absl::AnyInvocable<void(bool ok)>;

void* Then(Continuation next) { return new Continuation(std::move(next)); }

void Drain(grpc::CompletionQueue& queue) {
  queue.Shutdown();
  void* tag = nullptr;
  bool ok = false;
  while (queue.Next(&tag, &ok)) delete static_cast<Continuation*>(tag);
}

class GrpcStream final : public Stream, public std::enable_shared_from_this<GrpcStream> {
 public:
  GrpcStream(const Options& options, Listener& listener) : options_(options), listener_(listener) {}

  void Start(v1::Kv::Stub& stub, grpc::CompletionQueue& queue, const std::string& sender) {
    context_.AddMetadata(kSenderHeader, sender);
    context_.set_wait_for_ready(options_.wait_for_server);
    Authorize(context_, options_);
    call_ = stub.PrepareAsyncPipeline(&context_, &queue);
    call_->StartCall(Then([self = shared_from_this()](bool ok) {
      self->Read();
      if (ok) self->listener_.OnWritable();
    }));
  }

  void Write(const v1::PipelineRequest& request) override {
    call_->Write(request, Then([self = shared_from_this()](bool ok) {
                   if (ok && !self->closing_) self->listener_.OnWritable();
                 }));
  }

  void Cancel() override { context_.TryCancel(); }

 private:
  // A read is always waiting, so it is the one place where the end of the stream shows.
  void Read() {
    arena_.Reset();
    auto* response = google::protobuf::Arena::CreateMessage<v1::PipelineResponse>(&arena_);
    call_->Read(response, Then([self = shared_from_this(), response](bool ok) {
                  if (!ok) return self->Finish();
                  self->listener_.OnResponse(*response);
                  self->Read();
                }));
  }

  void Finish() {
    closing_ = true;
    call_->Finish(&status_, Then([self = shared_from_this()](bool /*ok*/) {
      if (self->status_.ok()) self->status_ = {grpc::UNAVAILABLE, "it ended the stream"};
      self->listener_.OnClosed(FromGrpc(self->status_, self->options_));
    }));
  }

  const Options& options_;
  Listener& listener_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::PipelineRequest, v1::PipelineResponse>> call_;
  // Once the call has started, only the polling thread touches these.
  google::protobuf::Arena arena_;
  grpc::Status status_;
  bool closing_ = false;
};

}  // namespace

struct Transport::Impl {
  explicit Impl(Options given) : options(std::move(given)) {}

  // A channel that has failed refuses calls until its back-off ends, even if the server is back.
  // A new one tries at once.
  std::shared_ptr<v1::Kv::Stub> Stub() {
    const std::lock_guard lock(mutex);
    const auto state = channel == nullptr ? GRPC_CHANNEL_IDLE : channel->GetState(false);
    // The program may have closed a stream since the last connection was made.
    if (state != GRPC_CHANNEL_READY) ReserveStandardStreams();
    if (channel == nullptr ||
        (!options.wait_for_server && state == GRPC_CHANNEL_TRANSIENT_FAILURE)) {
      channel = OpenChannel(options);
      stub = v1::Kv::NewStub(channel);
    }
    return stub;
  }

  // With no timeout of its own, the client's still bounds the wait for a connection.
  template <typename Request, typename Response>
  absl::StatusOr<Response> CallAndWait(
      grpc::Status (v1::Kv::Stub::*method)(grpc::ClientContext*, const Request&, Response*),
      const Request& request, std::optional<std::chrono::milliseconds> timeout) {
    const std::shared_ptr<v1::Kv::Stub> current = Stub();
    grpc::ClientContext context;
    if (timeout) context.set_deadline(ToTimespec(DeadlineAfter(*timeout)));
    if (options.wait_for_server) {
      std::unique_lock lock(mutex);
      const std::shared_ptr<grpc::Channel> awaited = channel;
      lock.unlock();
      if (!awaited->WaitForConnected(
              ToTimespec(DeadlineAfter(timeout.value_or(options.timeout))))) {
        return TimeoutError(options.address);
      }
    }
    Authorize(context, options);
    Response response;
    const grpc::Status status = ((*current).*method)(&context, request, &response);
    if (!status.ok()) return FromGrpc(status, options);
    return response;
  }

  [[nodiscard]] std::string Sender(uint64_t txns) const {
    return absl::StrCat(id, " ", stream_epoch.load(), " ", txns);
  }

  const Options options;
  const uint64_t id = RandomId();
  std::atomic<uint64_t> stream_epoch = 0;
  std::atomic<uint64_t> txn_epoch = 0;
  grpc::CompletionQueue queue;
  std::mutex mutex;  // guards the two below
  std::shared_ptr<grpc::Channel> channel;
  std::shared_ptr<v1::Kv::Stub> stub;
};

Transport::Transport(const Options& options) {
  ReserveStandardStreams();
  DisableDeadlockDetector();
  impl_ = std::make_unique<Impl>(options);
}

Transport::~Transport() { Drain(impl_->queue); }

std::shared_ptr<Stream> Transport::OpenPipeline(Stream::Listener& listener) {
  auto stream = std::make_shared<GrpcStream>(impl_->options, listener);
  stream->Start(*impl_->Stub(), impl_->queue, impl_->Sender(txn_epoch()));
  return stream;
}

void Transport::StartTxn(const v1::TxnRequest& request, Deadline deadline,
                         Callback<v1::TxnResponse> done) {
  struct Call {
    grpc::ClientContext context;
    std::unique_ptr<grpc::ClientAsyncResponseReader<v1::TxnResponse>> reader;
    v1::TxnResponse response;
    grpc::Status status;
  };
  const auto call = std::make_shared<Call>();
  call->context.set_deadline(ToTimespec(deadline));
  call->context.set_wait_for_ready(impl_->options.wait_for_server);
  Authorize(call->context, impl_->options);
  const uint64_t epoch = txn_epoch();
  call->context.AddMetadata(kSenderHeader, impl_->Sender(epoch));
  call->reader = impl_->Stub()->AsyncTxn(&call->context, request, &impl_->queue);
  call->reader->Finish(&call->response, &call->status,
                       Then([this, call, epoch, done = std::move(done)](bool /*ok*/) mutable {
                         if (call->status.ok()) return done(std::move(call->response));
                         const absl::Status failure = FromGrpc(call->status, impl_->options);
                         const bool broken =
                             absl::IsUnavailable(failure) &&
                             !call->context.GetServerTrailingMetadata().contains(kAnsweredTrailer);
                         if (broken && epoch == txn_epoch()) ++impl_->txn_epoch;
                         done(failure);
                       }));
}

absl::Status Transport::Scan(const v1::ScanRequest& request, std::chrono::milliseconds timeout,
                             absl::FunctionRef<bool(v1::ScanResponse&)> visit) {
  SteppedCall call(impl_->options, timeout);
  const auto reader = impl_->Stub()->AsyncScan(&call.context(), request, &call.queue(), nullptr);
  return call.ReadAll(*reader, visit);
}

absl::Status Transport::Watch(const v1::WatchRequest& request, std::chrono::milliseconds timeout,
                              std::chrono::milliseconds patience,
                              absl::FunctionRef<bool(v1::WatchResponse&)> visit) {
  SteppedCall call(impl_->options, timeout);
  const auto reader = impl_->Stub()->AsyncWatch(&call.context(), request, &call.queue(), nullptr);
  return call.ReadAll(*reader, [&](v1::WatchResponse& response) {
    call.set_timeout(patience);
    return visit(response);
  });
}

absl::StatusOr<uint64_t> Transport::Count(const v1::CountRequest& request,
                                          std::optional<std::chrono::milliseconds> timeout) {
  const auto response = impl_->CallAndWait(&v1::Kv::Stub::Count, request, timeout);
  if (!response.ok()) return response.status();
  return response->count();
}

absl::StatusOr<uint64_t> Transport::DeleteRange(const v1::DeleteRangeRequest& request,
                                                std::optional<std::chrono::milliseconds> timeout) {
  const auto response = impl_->CallAndWait(&v1::Kv::Stub::DeleteRange, request, timeout);
  if (!response.ok()) return response.status();
  return response->deleted();
}

void Transport::GiveUpStreams() { ++impl_->stream_epoch; }

uint64_t Transport::txn_epoch() const { return impl_->txn_epoch; }

void Transport::Poll(Deadline deadline) {
  void* tag = nullptr;
  bool ok = false;
  if (impl_->queue.AsyncNext(&tag, &ok, ToTimespec(deadline)) == grpc::CompletionQueue::GOT_EVENT) {
    const std::unique_ptr<Continuation> next(static_cast<Continuation*>(tag));
    (*next)(ok);
  }
}

void Transport::Wake() {
  const auto alarm = std::make_shared<grpc::Alarm>();
  alarm->Set(&impl_->queue, gpr_time_0(GPR_CLOCK_MONOTONIC), Then([alarm](bool /*ok*/) {}));
}

}  // namespace pangolin::client
