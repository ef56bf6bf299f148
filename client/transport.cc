#include "client/transport.h"

#include <atomic>
#include <optional>
#include <utility>

#include <google/protobuf/arena.h>

#include "client/continuation.h"
#include "client/route/router.h"
#include "client/sender.h"
#include "client/txn_caller.h"
#include "common/standard_streams.h"

namespace pangolin::client {
namespace {

void Drain(grpc::CompletionQueue& queue) {
  queue.Shutdown();
  void* tag = nullptr;
  bool ok = false;
  while (queue.Next(&tag, &ok)) delete static_cast<Continuation*>(tag);
}

class GrpcStream final : public Stream, public std::enable_shared_from_this<GrpcStream> {
 public:
  GrpcStream(Router& router, Route route, Listener& listener)
      : router_(router), route_(std::move(route)), listener_(listener) {}

  void Start(grpc::CompletionQueue& queue, const Sender& sender) {
    sender.Sign(context_);
    context_.set_wait_for_ready(route_.link->options.wait_for_server);
    route_.Prepare(context_);
    call_ = route_.link->stub.PrepareAsyncPipeline(&context_, &queue);
    call_->StartCall(Then([self = shared_from_this()](bool ok) {
      self->Read();
      if (ok) self->listener_.OnWritable();
    }));
  }

  [[nodiscard]] uint64_t generation() const override { return route_.generation; }

  bool Takes(Effect effect) override {
    const std::optional<Route> present = router_.TryRoute(effect);
    return present && present->generation == route_.generation;
  }

  void Write(const v1::PipelineRequest& request) override {
    call_->Write(request, Then([self = shared_from_this()](bool ok) {
                   if (ok && !self->closing_) self->listener_.OnWritable();
                 }));
  }

  void Cancel() override {
    cancelled_ = true;
    context_.TryCancel();
  }

 private:
  // A read is always waiting, so it is the one place where the end of the stream shows.
  void Read() {
    arena_.Reset();
    auto* response = google::protobuf::Arena::CreateMessage<v1::PipelineResponse>(&arena_);
    call_->Read(response, Then([self = shared_from_this(), response](bool ok) {
                  if (!ok) return self->Finish();
                  self->router_.NoteAnswer(self->route_);
                  self->listener_.OnResponse(*response);
                  self->Read();
                }));
  }

  void Finish() {
    closing_ = true;
    call_->Finish(&status_, Then([self = shared_from_this()](bool /*ok*/) { self->Close(); }));
  }

  void Close() {
    if (status_.ok()) status_ = {grpc::UNAVAILABLE, "it ended the stream"};
    const absl::Status cause = FromGrpc(status_, route_.link->options);
    // Cancelling may drop responses, so what seems unanswered may have run, whatever the trailer.
    listener_.OnClosed(cause,
                       cancelled_ ? Ending::kFinal : router_.NoteEnd(route_, cause, context_));
  }

  Router& router_;
  const Route route_;
  Listener& listener_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::PipelineRequest, v1::PipelineResponse>> call_;
  std::atomic<bool> cancelled_ = false;
  // Once the call has started, only the polling thread touches these.
  google::protobuf::Arena arena_;
  grpc::Status status_;
  bool closing_ = false;
};

}  // namespace

struct Transport::Impl {
  explicit Impl(const Options& options)
      : router(IsList(options.address) ? RouteToPrimary(options, [this] { Nudge(queue); })
                                       : RouteToSoleServer(options)),
        txns(*router, sender, queue),
        ranges(*router, options.timeout) {}

  Sender sender;
  grpc::CompletionQueue queue;
  std::unique_ptr<Router> router;
  TxnCaller txns;
  RangeCalls ranges;
};

Transport::Transport(const Options& options) {
  ReserveStandardStreams();
  DisableDeadlockDetector();
  impl_ = std::make_unique<Impl>(options);
}

Transport::~Transport() {
  // Its thread may still put events on the queue.
  impl_->router.reset();
  Drain(impl_->queue);
}

std::shared_ptr<Stream> Transport::OpenPipeline(Stream::Listener& listener) {
  std::optional<Route> route = impl_->router->TryRoute(Effect::kRead);
  if (!route) return nullptr;
  auto stream = std::make_shared<GrpcStream>(*impl_->router, *std::move(route), listener);
  stream->Start(impl_->queue, impl_->sender);
  return stream;
}

void Transport::StartTxn(v1::TxnRequest request, Deadline deadline,
                         Callback<v1::TxnResponse> done) {
  impl_->txns.Start(std::move(request), deadline, std::move(done));
}

RangeCalls& Transport::ranges() { return impl_->ranges; }

uint64_t Transport::generation() const { return impl_->router->generation(); }

absl::Status Transport::Timeout() const { return impl_->router->Timeout(); }

void Transport::GiveUpStreams() { ++impl_->sender.stream_epoch; }

uint64_t Transport::txn_epoch() const { return impl_->sender.txn_epoch; }

void Transport::Poll(Deadline deadline) {
  void* tag = nullptr;
  bool ok = false;
  const gpr_timespec until = ToTimespec(impl_->txns.NextExpiry(deadline));
  if (impl_->queue.AsyncNext(&tag, &ok, until) == grpc::CompletionQueue::GOT_EVENT) {
    const std::unique_ptr<Continuation> next(static_cast<Continuation*>(tag));
    (*next)(ok);
  }
  impl_->txns.Proceed();
}

void Transport::Wake() { Nudge(impl_->queue); }

}  // namespace pangolin::client
