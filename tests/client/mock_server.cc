#include "tests/client/mock_server.h"

#include <chrono>
#include <mutex>
#include <stdexcept>
#include <utility>

#include "client/channel.h"
#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::test {
namespace {

grpc::Status ToGrpc(const absl::Status& status) {
  return {static_cast<grpc::StatusCode>(status.code()), std::string(status.message())};
}

// Returns the operation's key.
std::string Answer(const v1::Operation& operation, v1::Result& result) {
  if (operation.has_put()) {
    result.mutable_put()->set_version(1);
    return operation.put().key();
  }
  if (operation.has_remove()) {
    result.mutable_remove()->set_found(true);
    return operation.remove().key();
  }
  result.mutable_get()->set_found(true);
  result.mutable_get()->set_value(operation.get().key());
  return operation.get().key();
}

}  // namespace

class MockServer::Service final : public v1::Kv::Service {
 public:
  Service(Script script, const std::string& address) : script_(std::move(script)) {
    grpc::ServerBuilder builder;
    int port = 0;
    builder.AddListeningPort(address, grpc::InsecureServerCredentials(), &port);
    builder.RegisterService(this);
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) throw std::runtime_error("cannot listen on " + address);
    address_ = "127.0.0.1:" + std::to_string(port);
  }
  Service(const Service&) = delete;
  Service& operator=(const Service&) = delete;
  ~Service() override { server_->Shutdown(std::chrono::system_clock::now()); }

  grpc::Status Pipeline(
      grpc::ServerContext* /*context*/,
      grpc::ServerReaderWriter<v1::PipelineResponse, v1::PipelineRequest>* stream) override {
    v1::PipelineRequest request;
    while (stream->Read(&request)) {
      v1::PipelineResponse response;
      std::vector<std::string> keys;
      for (const v1::Operation& operation : request.operations()) {
        keys.push_back(Answer(operation, *response.add_results()));
      }
      const size_t number = Record(std::move(keys));
      if (script_.pipeline) {
        const absl::Status status = script_.pipeline(number, response);
        if (!status.ok()) return ToGrpc(status);
      }
      stream->Write(response);
    }
    return grpc::Status::OK;
  }

  grpc::Status Txn(grpc::ServerContext* /*context*/, const v1::TxnRequest* /*request*/,
                   v1::TxnResponse* response) override {
    return ToGrpc(script_.txn(*response));
  }

  grpc::Status Scan(grpc::ServerContext* /*context*/, const v1::ScanRequest* /*request*/,
                    grpc::ServerWriter<v1::ScanResponse>* writer) override {
    return ToGrpc(script_.scan([&](const v1::ScanResponse& page) { return writer->Write(page); }));
  }

  [[nodiscard]] const std::string& address() const { return address_; }

  std::vector<std::vector<std::string>> Messages() {
    const std::lock_guard lock(mutex_);
    return messages_;
  }

 private:
  size_t Record(std::vector<std::string> keys) {
    const std::lock_guard lock(mutex_);
    messages_.push_back(std::move(keys));
    return messages_.size() - 1;
  }

  const Script script_;
  std::mutex mutex_;
  std::vector<std::vector<std::string>> messages_;
  std::string address_;
  std::unique_ptr<grpc::Server> server_;
};

MockServer::MockServer(Script script, const std::string& address) {
  client::DisableDeadlockDetector();
  service_ = std::make_unique<Service>(std::move(script), address);
}

MockServer::~MockServer() = default;

const std::string& MockServer::address() const { return service_->address(); }

std::vector<std::vector<std::string>> MockServer::Messages() const { return service_->Messages(); }

std::vector<std::string> MockServer::Keys() const {
  std::vector<std::string> keys;
  for (const std::vector<std::string>& message : Messages()) {
    keys.insert(keys.end(), message.begin(), message.end());
  }
  return keys;
}

}  // namespace pangolin::test
