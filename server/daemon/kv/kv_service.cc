#include "server/daemon/kv/kv_service.h"

#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/kv/kv_call.h"
#include "server/daemon/kv/kv_methods.h"
#include "server/daemon/kv/range_call.h"
#include "server/daemon/kv/scan_pages.h"
#include "server/daemon/kv/watch_call.h"
#include "server/daemon/kv/wire.h"

namespace pangolin::server {
namespace {

// gRPC passes a call to another worker when its connection's own has no slot waiting. Enough slots
// keep a burst of unary calls together, in one round.
constexpr int kUnarySlots = 64;

class UnaryCall final : public KvCall {
 public:
  UnaryCall(KvService& service, Worker& worker, Rpc method)
      : KvCall(worker, method), service_(service), writer_(context()) {
    (service.*RequesterOf(method))(context(), request_buffer(), &writer_, worker.queue(),
                                   worker.queue(), tag());
  }

  void OnCompletion(bool ok) override {
    if (!ok || accepted_) {
      Retire();
      return;
    }
    accepted_ = true;
    Begin();
    new UnaryCall(service_, worker(), rpc());
    Submit();
  }

  void OnReady(const absl::Status& refusal) override {
    if (const absl::Status status = Conclude(refusal); status.ok()) {
      writer_.Finish(TakeResponse(), grpc::Status::OK, tag());
    } else {
      writer_.FinishWithError(ToGrpcStatus(status), tag());
    }
  }

 private:
  using Writer = grpc::ServerAsyncResponseWriter<grpc::ByteBuffer>;
  using Requester = void (KvService::*)(grpc::ServerContext*, grpc::ByteBuffer*, Writer*,
                                        grpc::CompletionQueue*, grpc::ServerCompletionQueue*,
                                        void*);

  static Requester RequesterOf(Rpc method) {
    switch (method) {
      case Rpc::kPut:
        return &KvService::RequestPut;
      case Rpc::kGet:
        return &KvService::RequestGet;
      case Rpc::kDelete:
        return &KvService::RequestDelete;
      default:
        return &KvService::RequestTxn;
    }
  }

  KvService& service_;
  Writer writer_;
  bool accepted_ = false;
};

// It reads a request only once the last response has left, so a client that does not read is held
// back by flow control and costs one response.
class PipelineCall final : public KvCall {
 public:
  PipelineCall(KvService& service, Worker& worker)
      : KvCall(worker, Rpc::kPipeline), service_(service), stream_(context()) {
    service.RequestPipeline(context(), &stream_, worker.queue(), worker.queue(), tag());
  }

  void OnCompletion(bool ok) override {
    if (state_ == State::kReading) {
      OnRead(ok);
    } else if (state_ == State::kFinishingWhileReading) {
      state_ = State::kFinishing;
    } else if (state_ == State::kFinishing || !ok) {
      Retire();
    } else if (state_ == State::kAccepting) {
      OnAccepted();
    } else {
      OnSent();
      ReadNext();
    }
  }

  void OnReady(const absl::Status& refusal) override {
    if (const absl::Status status = Conclude(refusal); status.ok()) {
      stream_.Write(TakeResponse(), tag());
    } else {
      Finish(status);
    }
  }

  // Clients keep idle streams open, and would otherwise hold up every stop until its deadline.
  void OnDrain() override {
    if (state_ != State::kReading) return;
    Finish(Unexecuted(StoppingError()));
    state_ = State::kFinishingWhileReading;
  }

 private:
  enum class State { kAccepting, kReading, kAnswering, kFinishingWhileReading, kFinishing };

  void OnAccepted() {
    Begin();
    new PipelineCall(service_, worker());
    if (const absl::Status status = OpenStream(); !status.ok()) {
      Finish(status);
    } else {
      ReadNext();
    }
  }

  void ReadNext() {
    if (state().gate.closed()) {
      Finish(Unexecuted(StoppingError()));
      return;
    }
    state_ = State::kReading;
    stream_.Read(request_buffer(), tag());
  }

  void OnRead(bool got_request) {
    state_ = State::kAnswering;
    if (got_request) {
      Submit();
    } else {
      Finish(absl::OkStatus());
    }
  }

  void Finish(const absl::Status& status) {
    state_ = State::kFinishing;
    stream_.Finish(ToGrpcStatus(status), tag());
  }

  KvService& service_;
  grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer> stream_;
  State state_ = State::kAccepting;
};

// It reads one page a turn, and only once the last has left. Between pages it holds just a key.
class ScanCall final : public KvCall {
 public:
  ScanCall(KvService& service, Worker& worker)
      : KvCall(worker, Rpc::kScan), service_(service), writer_(context()) {
    service.RequestScan(context(), request_buffer(), &writer_, worker.queue(), worker.queue(),
                        tag());
  }

  void OnCompletion(bool ok) override {
    if (!ok || state_ == State::kFinishing) {
      if (state_ == State::kStreaming) worker().stats().Count(Rpc::kScan, grpc::CANCELLED);
      Retire();
    } else if (std::exchange(state_, State::kStreaming) == State::kAccepting) {
      OnAccepted();
    } else {
      OnSent();
      Continue();
    }
  }

  void OnTurn() override {
    if (plan_.cursor.pending) {
      worker().AskForSideTurn(*this, Worker::Side::kRead);
    } else {
      Deliver(EncodePage(worker().budget()));
    }
  }

  absl::Status OnSideTurn(Task& task) override { return EncodePage(task.budget()); }

  void OnReady(const absl::Status& refusal) override {
    if (!refusal.ok()) {
      End(refusal);
    } else if (has_response() && is_over()) {
      // Most scans have one page, and this spares them a second write to the socket.
      Count(absl::OkStatus());
      state_ = State::kFinishing;
      writer_.WriteAndFinish(TakeResponse(), {}, grpc::Status::OK, tag());
    } else if (has_response()) {
      NoteProgress();
      writer_.Write(TakeResponse(), tag());
    } else {
      Continue();
    }
  }

 private:
  enum class State { kAccepting, kStreaming, kFinishing };

  void OnAccepted() {
    Begin();
    new ScanCall(service_, worker());
    if (const absl::Status opened = OpenStream(); !opened.ok()) {
      Finish(opened);
    } else if (const absl::Status admitted = Admit(); !admitted.ok()) {
      End(admitted);
    } else {
      Route();
    }
  }

  void RunHere() override {
    const absl::Status planned = Plan();
    planned.ok() ? Continue() : End(planned);
  }

  absl::Status EncodePage(ResponseBudget& budget) {
    PGL_RETURN_IF_ERROR(CheckAwaited());
    PGL_RETURN_IF_ERROR(Authorize(Role::kRead, "Scan"));
    const auto estimate = static_cast<int64_t>(EstimatePageBytes(state().store, plan_));
    if (!budget.TryTakeLarge(estimate)) {
      return RefuseBytes(
          Rpc::kScan, [this] { return ClientName(); }, state().telemetry);
    }
    const absl::StatusOr<std::vector<ScanEntry>> page = ReadPage(state().store, plan_);
    budget.Add((page.ok() && !page->empty() ? Encode(EncodeScanResponse, *page) : 0) - estimate);
    return page.status();
  }

  absl::Status Plan() {
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Flatten());
    PGL_ASSIGN_OR_RETURN(plan_, DecodeScanRequest(bytes));
    ReleaseRequest();
    return absl::OkStatus();
  }

  [[nodiscard]] bool is_over() const {
    return detour() != nullptr ? detour()->has_ended()
                               : plan_.cursor.done || plan_.entries_left == 0;
  }

  void Continue() {
    if (is_over()) {
      End(absl::OkStatus());
    } else if (detour() != nullptr) {
      detour()->Next();
    } else {
      worker().AskForTurn(*this);
    }
  }

  void End(const absl::Status& status) {
    ReleaseRequest();
    Count(status);
    Finish(status);
  }

  void Finish(const absl::Status& status) {
    state_ = State::kFinishing;
    writer_.Finish(ToGrpcStatus(status), tag());
  }

  KvService& service_;
  grpc::ServerAsyncWriter<grpc::ByteBuffer> writer_;
  ScanPlan plan_;
  State state_ = State::kAccepting;
};

}  // namespace

std::unique_ptr<grpc::Service> MakeKvService() { return std::make_unique<KvService>(); }

void AcceptKvCalls(grpc::Service& service, Worker& worker) {
  auto& kv = dynamic_cast<KvService&>(service);
  for (const Rpc method : {Rpc::kPut, Rpc::kGet, Rpc::kDelete, Rpc::kTxn}) {
    for (int i = 0; i < kUnarySlots; ++i) new UnaryCall(kv, worker, method);
  }
  new PipelineCall(kv, worker);
  new ScanCall(kv, worker);
  AcceptWatch(kv, worker);
  for (const Rpc method : {Rpc::kDeleteRange, Rpc::kCount}) AcceptRangeCall(kv, worker, method);
}

}  // namespace pangolin::server
