#include "server/daemon/kv_calls.h"

#include <algorithm>
#include <string_view>
#include <utility>
#include <vector>

#include <grpcpp/support/byte_buffer.h>

#include "engine/base/status.h"
#include "pangolin/v1/kv.grpc.pb.h"
#include "server/daemon/errors.h"
#include "server/daemon/wire.h"
#include "server/daemon/worker.h"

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

// A received message, in one piece.
class Request {
 public:
  grpc::ByteBuffer* buffer() { return &buffer_; }

  // The bytes stay valid until Release.
  absl::StatusOr<std::string_view> Flatten() {
    if (!buffer_.TrySingleSlice(&slice_).ok() && !buffer_.DumpToSingleSlice(&slice_).ok()) {
      return absl::InvalidArgumentError("the request is malformed: gRPC cannot unpack it");
    }
    buffer_.Clear();
    return std::string_view(reinterpret_cast<const char*>(slice_.begin()), slice_.size());
  }

  void Release() { slice_ = grpc::Slice(); }

 private:
  grpc::ByteBuffer buffer_;
  grpc::Slice slice_;
};

// Runs an encoder of wire.h straight into memory that gRPC sends.
template <typename Encoder, typename... Arguments>
grpc::ByteBuffer Encode(Encoder encoder, const Arguments&... arguments) {
  grpc::Slice slice;
  encoder(arguments..., [&](size_t size) {
    slice = grpc::Slice(size);
    // The slice is new and not yet shared, but gRPC has no mutable accessor.
    return const_cast<uint8_t*>(slice.begin());
  });
  return {&slice, 1};
}

class KvCall : public Call {
 protected:
  KvCall(KvService& service, Worker& worker) : Call(worker), service_(service) {}

  [[nodiscard]] KvService& service() const { return service_; }
  grpc::ServerContext* context() { return &context_; }
  Request& request() { return request_; }
  void* tag() { return static_cast<Call*>(this); }

  // Returns the bytes of the request that has arrived, unless the daemon is stopping.
  absl::StatusOr<std::string_view> Admit() {
    pass_ = worker().gate().Enter();
    if (!pass_) return StoppingError();
    return request_.Flatten();
  }

  // Puts the received request in the worker's group. If that succeeds, OnExecuted follows.
  absl::Status Submit(Method method) {
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Admit());
    PGL_RETURN_IF_ERROR(DecodeRequest(method, bytes, worker().NextBatch()));
    worker().Submit(*this, bytes.size());
    return absl::OkStatus();
  }

 private:
  KvService& service_;
  CallGate::Pass pass_;
  grpc::ServerContext context_;
  Request request_;
};

class UnaryCall final : public KvCall {
 public:
  UnaryCall(KvService& service, Worker& worker, Method method)
      : KvCall(service, worker), method_(method), writer_(context()) {
    (service.*RequesterOf(method))(context(), request().buffer(), &writer_, worker.queue(),
                                   worker.queue(), tag());
  }

  void OnCompletion(bool ok) override {
    if (!ok || accepted_) {
      delete this;
      return;
    }
    accepted_ = true;
    new UnaryCall(service(), worker(), method_);
    if (const absl::Status status = Submit(method_); !status.ok()) Fail(status);
  }

  void OnExecuted(const Batch& batch) override {
    request().Release();
    if (const absl::Status status = CallStatus(method_, batch); !status.ok()) {
      Fail(status);
      return;
    }
    writer_.Finish(Encode(EncodeResponse, method_, batch), grpc::Status::OK, tag());
  }

 private:
  using Writer = grpc::ServerAsyncResponseWriter<grpc::ByteBuffer>;
  using Requester = void (KvService::*)(grpc::ServerContext*, grpc::ByteBuffer*, Writer*,
                                        grpc::CompletionQueue*, grpc::ServerCompletionQueue*,
                                        void*);

  static Requester RequesterOf(Method method) {
    switch (method) {
      case Method::kPut:
        return &KvService::RequestPut;
      case Method::kGet:
        return &KvService::RequestGet;
      case Method::kDelete:
        return &KvService::RequestDelete;
      default:
        return &KvService::RequestTxn;
    }
  }

  void Fail(const absl::Status& status) { writer_.FinishWithError(ToGrpcStatus(status), tag()); }

  Method method_;
  Writer writer_;
  bool accepted_ = false;
};

// It reads a request only once the last response has left, so a client that does not read is held
// back by flow control and costs one response.
class PipelineCall final : public KvCall {
 public:
  PipelineCall(KvService& service, Worker& worker) : KvCall(service, worker), stream_(context()) {
    service.RequestPipeline(context(), &stream_, worker.queue(), worker.queue(), tag());
  }

  void OnCompletion(bool ok) override {
    if (state_ == State::kReading) {
      OnRead(ok);
    } else if (state_ == State::kFinishingWhileReading) {
      state_ = State::kFinishing;
    } else if (state_ == State::kFinishing || !ok) {
      delete this;
    } else {
      if (state_ == State::kAccepting) new PipelineCall(service(), worker());
      ReadNext();
    }
  }

  void OnExecuted(const Batch& batch) override {
    request().Release();
    stream_.Write(Encode(EncodeResponse, Method::kPipeline, batch), tag());
  }

  // Clients keep idle streams open, and would otherwise hold up every stop until its deadline.
  void OnDrain() override {
    if (state_ != State::kReading) return;
    Finish(StoppingError());
    state_ = State::kFinishingWhileReading;
  }

 private:
  enum class State { kAccepting, kReading, kAnswering, kFinishingWhileReading, kFinishing };

  void ReadNext() {
    if (worker().gate().closed()) {
      Finish(StoppingError());
      return;
    }
    state_ = State::kReading;
    stream_.Read(request().buffer(), tag());
  }

  void OnRead(bool got_request) {
    state_ = State::kAnswering;
    if (!got_request) {
      Finish(absl::OkStatus());
    } else if (const absl::Status status = Submit(Method::kPipeline); !status.ok()) {
      Finish(status);
    }
  }

  void Finish(const absl::Status& status) {
    state_ = State::kFinishing;
    stream_.Finish(ToGrpcStatus(status), tag());
  }

  grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer> stream_;
  State state_ = State::kAccepting;
};

// It reads one page a turn, and only once the last has left. Between pages it holds just a key.
class ScanCall final : public KvCall {
 public:
  ScanCall(KvService& service, Worker& worker) : KvCall(service, worker), writer_(context()) {
    service.RequestScan(context(), request().buffer(), &writer_, worker.queue(), worker.queue(),
                        tag());
  }

  void OnCompletion(bool ok) override {
    if (!ok || state_ == State::kFinishing) {
      delete this;
      return;
    }
    if (std::exchange(state_, State::kStreaming) == State::kAccepting) {
      new ScanCall(service(), worker());
      if (const absl::Status status = Plan(); !status.ok()) {
        Finish(status);
        return;
      }
    }
    Continue();
  }

  void OnTurn() override {
    const absl::StatusOr<std::vector<ScanEntry>> page = worker().store().Scan(
        plan_.cursor, std::min(plan_.entries_left, kScanPageEntries), kScanPageBytes);
    if (!page.ok()) {
      Finish(page.status());
    } else if (page->empty()) {
      Continue();
    } else {
      plan_.entries_left -= page->size();
      writer_.Write(Encode(EncodeScanResponse, *page), tag());
    }
  }

 private:
  enum class State { kAccepting, kStreaming, kFinishing };

  absl::Status Plan() {
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Admit());
    PGL_ASSIGN_OR_RETURN(plan_, DecodeScanRequest(bytes));
    request().Release();
    return absl::OkStatus();
  }

  void Continue() {
    if (plan_.cursor.done || plan_.entries_left == 0) {
      Finish(absl::OkStatus());
    } else {
      worker().AskForTurn(*this);
    }
  }

  void Finish(const absl::Status& status) {
    state_ = State::kFinishing;
    writer_.Finish(ToGrpcStatus(status), tag());
  }

  grpc::ServerAsyncWriter<grpc::ByteBuffer> writer_;
  ScanPlan plan_;
  State state_ = State::kAccepting;
};

}  // namespace

std::unique_ptr<grpc::Service> MakeKvService() { return std::make_unique<KvService>(); }

void AcceptKvCalls(grpc::Service& service, Worker& worker) {
  auto& kv = dynamic_cast<KvService&>(service);
  for (const Method method : {Method::kPut, Method::kGet, Method::kDelete, Method::kTxn}) {
    for (int i = 0; i < kUnarySlots; ++i) new UnaryCall(kv, worker, method);
  }
  new PipelineCall(kv, worker);
  new ScanCall(kv, worker);
}

}  // namespace pangolin::server
