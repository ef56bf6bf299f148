#include "server/daemon/kv_calls.h"

#include <algorithm>
#include <string_view>
#include <utility>
#include <vector>

#include "engine/base/status.h"
#include "pangolin/v1/kv.grpc.pb.h"
#include "server/daemon/errors.h"
#include "server/daemon/kv_call.h"
#include "server/daemon/wire.h"

namespace pangolin::server {
namespace {

// Raw methods hand over bytes, for wire.h to read.
using Kv = v1::Kv;
using KvService = Kv::WithRawMethod_Put<Kv::WithRawMethod_Get<Kv::WithRawMethod_Delete<
    Kv::WithRawMethod_Scan<Kv::WithRawMethod_Txn<Kv::WithRawMethod_Pipeline<Kv::Service>>>>>>;

// gRPC passes a call to another worker when its connection's own has no slot waiting. Enough slots
// keep a burst of unary calls together, in one group.
constexpr int kUnarySlots = 64;
constexpr size_t kScanPageBytes = size_t{1} << 20;
// Bounds the time that a page of tiny entries keeps a worker from other calls.
constexpr uint64_t kScanPageEntries = 1024;

class UnaryCall final : public KvCall {
 public:
  UnaryCall(KvService& service, Worker& worker, Rpc method)
      : KvCall(worker, method), service_(service), writer_(context()) {
    (service.*RequesterOf(method))(context(), request_buffer(), &writer_, worker.queue(),
                                   worker.queue(), tag());
  }

  void OnCompletion(bool ok) override {
    if (!ok || accepted_) {
      delete this;
      return;
    }
    accepted_ = true;
    new UnaryCall(service_, worker(), rpc());
    if (const absl::Status status = Submit(); !status.ok()) Fail(status);
  }

  void OnExecuted(Batch& batch) override {
    if (const absl::Status status = Conclude(batch); !status.ok()) {
      Fail(status);
      return;
    }
    writer_.Finish(Encode(EncodeResponse, rpc(), batch), grpc::Status::OK, tag());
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

  void Fail(const absl::Status& status) { writer_.FinishWithError(ToGrpcStatus(status), tag()); }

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
      delete this;
    } else if (state_ == State::kAccepting) {
      OnAccepted();
    } else {
      OnSent();
      ReadNext();
    }
  }

  void OnExecuted(Batch& batch) override {
    Conclude(batch).IgnoreError();  // its operations fail one by one
    stream_.Write(Encode(EncodeResponse, Rpc::kPipeline, batch), tag());
  }

  // Clients keep idle streams open, and would otherwise hold up every stop until its deadline.
  void OnDrain() override {
    if (state_ != State::kReading) return;
    Finish(StoppingError());
    state_ = State::kFinishingWhileReading;
  }

 private:
  enum class State { kAccepting, kReading, kAnswering, kFinishingWhileReading, kFinishing };

  void OnAccepted() {
    new PipelineCall(service_, worker());
    if (const absl::Status status = OpenStream(); !status.ok()) {
      Finish(status);
    } else {
      ReadNext();
    }
  }

  void ReadNext() {
    if (state().gate.closed()) {
      Finish(StoppingError());
      return;
    }
    state_ = State::kReading;
    stream_.Read(request_buffer(), tag());
  }

  void OnRead(bool got_request) {
    state_ = State::kAnswering;
    if (!got_request) {
      Finish(absl::OkStatus());
    } else if (const absl::Status status = Submit(); !status.ok()) {
      Finish(status);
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
      delete this;
    } else if (std::exchange(state_, State::kStreaming) == State::kAccepting) {
      OnAccepted();
    } else {
      OnSent();
      Continue();
    }
  }

  void OnTurn() override {
    const absl::StatusOr<std::vector<ScanEntry>> page = ReadPage();
    if (!page.ok()) {
      End(page.status());
    } else if (page->empty()) {
      Continue();
    } else {
      plan_.entries_left -= page->size();
      NoteProgress();
      writer_.Write(Encode(EncodeScanResponse, *page), tag());
    }
  }

 private:
  enum class State { kAccepting, kStreaming, kFinishing };

  void OnAccepted() {
    new ScanCall(service_, worker());
    if (const absl::Status opened = OpenStream(); !opened.ok()) {
      Finish(opened);
    } else if (const absl::Status planned = Plan(); !planned.ok()) {
      End(planned);
    } else {
      Continue();
    }
  }

  // A single larger entry can take the budget past its limit, but only once for each worker.
  absl::StatusOr<std::vector<ScanEntry>> ReadPage() {
    PGL_RETURN_IF_ERROR(Authorize(Role::kRead, "Scan"));
    if (!worker().budget().HasRoomFor(kScanPageBytes))
      return RefuseBytes(Rpc::kScan, state().telemetry);
    return state().store.Scan(plan_.cursor, std::min(plan_.entries_left, kScanPageEntries),
                              kScanPageBytes);
  }

  absl::Status Plan() {
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Admit());
    PGL_ASSIGN_OR_RETURN(plan_, DecodeScanRequest(bytes));
    ReleaseRequest();
    return absl::OkStatus();
  }

  void Continue() {
    if (plan_.cursor.done || plan_.entries_left == 0) {
      End(absl::OkStatus());
    } else {
      worker().AskForTurn(*this);
    }
  }

  void End(const absl::Status& status) {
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
}

}  // namespace pangolin::server
