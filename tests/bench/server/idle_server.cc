// A Kv server that stores nothing, to show what gRPC alone costs. One thread answers every put
// with a version and every get with 100 bytes. It logs its loopback port, and runs until killed.
#include <iostream>
#include <memory>
#include <string>
#include <type_traits>

#include <google/protobuf/arena.h>

#include "client/channel.h"
#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::bench {
namespace {

// As many as the comparison has in flight, so that no call waits to be accepted.
constexpr int kAcceptedAhead = 64;

void Answer(v1::PutResponse& response) { response.set_version(1); }

void Answer(v1::GetResponse& response) {
  response.set_found(true);
  response.set_version(1);
  response.mutable_value()->resize(100, 'v');
}

struct Endpoint {
  v1::Kv::AsyncService service;
  std::unique_ptr<grpc::ServerCompletionQueue> queue;
};

// Each has one operation on the queue at a time.
class IdleCall {
 public:
  virtual ~IdleCall() = default;
  // Returns false once the call is over.
  virtual bool Proceed(bool ok) = 0;

 protected:
  void* tag() { return this; }
};

template <typename Request, typename Response>
class IdleUnary final : public IdleCall {
 public:
  explicit IdleUnary(Endpoint& endpoint) : endpoint_(endpoint) {
    grpc::ServerCompletionQueue* queue = endpoint.queue.get();
    if constexpr (std::is_same_v<Request, v1::PutRequest>) {
      endpoint.service.RequestPut(&context_, &request_, &writer_, queue, queue, tag());
    } else {
      endpoint.service.RequestGet(&context_, &request_, &writer_, queue, queue, tag());
    }
  }

  bool Proceed(bool ok) override {
    if (!ok || answered_) return false;
    new IdleUnary(endpoint_);
    answered_ = true;
    Response response;
    Answer(response);
    writer_.Finish(response, grpc::Status::OK, tag());
    return true;
  }

 private:
  Endpoint& endpoint_;
  grpc::ServerContext context_;
  Request request_;
  grpc::ServerAsyncResponseWriter<Response> writer_{&context_};
  bool answered_ = false;
};

class IdlePipeline final : public IdleCall {
 public:
  explicit IdlePipeline(Endpoint& endpoint) : endpoint_(endpoint) {
    grpc::ServerCompletionQueue* queue = endpoint.queue.get();
    endpoint.service.RequestPipeline(&context_, &stream_, queue, queue, tag());
  }

  bool Proceed(bool ok) override {
    if (state_ == State::kFinishing || (state_ == State::kAccepting && !ok)) return false;
    if (state_ == State::kAccepting) new IdlePipeline(endpoint_);
    if (!ok) {
      state_ = State::kFinishing;
      stream_.Finish(grpc::Status::OK, tag());
    } else if (state_ == State::kReading) {
      state_ = State::kWriting;
      Write();
    } else {
      state_ = State::kReading;
      arena_.Reset();
      request_ = google::protobuf::Arena::CreateMessage<v1::PipelineRequest>(&arena_);
      stream_.Read(request_, tag());
    }
    return true;
  }

 private:
  enum class State : uint8_t { kAccepting, kReading, kWriting, kFinishing };

  void Write() {
    auto& results = *response_.mutable_results();
    while (results.size() < request_->operations_size()) results.Add();
    while (results.size() > request_->operations_size()) results.RemoveLast();
    auto result = results.begin();
    for (const v1::Operation& operation : request_->operations()) {
      if (operation.has_get()) {
        Answer(*result->mutable_get());
      } else {
        Answer(*result->mutable_put());
      }
      ++result;
    }
    stream_.Write(response_, tag());
  }

  Endpoint& endpoint_;
  State state_ = State::kAccepting;
  grpc::ServerContext context_;
  grpc::ServerAsyncReaderWriter<v1::PipelineResponse, v1::PipelineRequest> stream_{&context_};
  google::protobuf::Arena arena_;
  v1::PipelineRequest* request_ = nullptr;
  v1::PipelineResponse response_;
};

int Serve() {
  client::DisableDeadlockDetector();
  Endpoint endpoint;
  grpc::ServerBuilder builder;
  int port = 0;
  builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port);
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.AddChannelArgument(GRPC_ARG_ENABLE_CHANNELZ, 0);
  builder.RegisterService(&endpoint.service);
  endpoint.queue = builder.AddCompletionQueue();
  const std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (server == nullptr) return 1;
  for (int i = 0; i < kAcceptedAhead; ++i) {
    new IdleUnary<v1::PutRequest, v1::PutResponse>(endpoint);
    new IdleUnary<v1::GetRequest, v1::GetResponse>(endpoint);
    new IdlePipeline(endpoint);
  }
  std::cerr << "listening on 127.0.0.1:" + std::to_string(port) + " with 1 thread\n";
  void* tag = nullptr;
  bool ok = false;
  while (endpoint.queue->Next(&tag, &ok)) {
    auto* call = static_cast<IdleCall*>(tag);
    if (!call->Proceed(ok)) delete call;
  }
  return 0;
}

}  // namespace
}  // namespace pangolin::bench

int main() { return pangolin::bench::Serve(); }
