#include "tests/client/mock_cluster.h"

#include <algorithm>
#include <chrono>
#include <stdexcept>
#include <utility>

#include <absl/strings/str_join.h>

#include "client/channel.h"
#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::test {

class MockCluster::Node final : public v1::Kv::Service {
 public:
  Node(MockCluster& cluster, size_t index) : cluster_(cluster), index_(index) {
    grpc::ServerBuilder builder;
    builder.AddListeningPort("127.0.0.1:0", grpc::InsecureServerCredentials(), &port_);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, 1000);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 1);
    builder.RegisterService(this);
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) throw std::runtime_error("cannot listen");
  }
  Node(const Node&) = delete;
  Node& operator=(const Node&) = delete;
  ~Node() override { server_->Shutdown(std::chrono::system_clock::now()); }

  [[nodiscard]] int port() const { return port_; }

  grpc::Status Pipeline(
      grpc::ServerContext* context,
      grpc::ServerReaderWriter<v1::PipelineResponse, v1::PipelineRequest>* stream) override {
    for (v1::PipelineRequest request; stream->Read(&request);) {
      v1::PipelineResponse response;
      grpc::Status status = RunAll(*context, "Pipeline", request, response);
      if (!status.ok()) return status;
      stream->Write(response);
    }
    return grpc::Status::OK;
  }

  grpc::Status Txn(grpc::ServerContext* context, const v1::TxnRequest* request,
                   v1::TxnResponse* response) override {
    return RunAll(*context, request->operations().empty() ? "Probe" : "Txn", *request, *response);
  }

  grpc::Status Scan(grpc::ServerContext* context, const v1::ScanRequest* request,
                    grpc::ServerWriter<v1::ScanResponse>* writer) override {
    std::string keys(kKeys);
    if (request->reverse()) std::ranges::reverse(keys);
    uint64_t sent = 0;
    for (const char letter : keys) {
      const std::string key(1, letter);
      if (key < request->start_key()) continue;
      if (!request->end_key().empty() && key >= request->end_key()) continue;
      if (grpc::Status status = Run(*context, "Scan", key); !status.ok()) return status;
      v1::ScanResponse page;
      page.add_entries()->set_key(key);
      writer->Write(page);
      if (++sent == request->limit()) break;
    }
    return Run(*context, "Scan", "end");
  }

  grpc::Status Watch(grpc::ServerContext* context, const v1::WatchRequest* request,
                     grpc::ServerWriter<v1::WatchResponse>* writer) override {
    const std::vector<std::string> log = cluster_.Log();
    for (size_t next = std::stoul(request->resume_after()); next < log.size(); ++next) {
      if (grpc::Status status = Run(*context, "Watch", log[next]); !status.ok()) return status;
      v1::WatchResponse page;
      v1::Change& change = *page.add_changes();
      change.set_kind(v1::Change::KIND_PUT);
      change.mutable_entry()->set_key(log[next]);
      page.set_position(std::to_string(next + 1));
      writer->Write(page);
    }
    return {grpc::OUT_OF_RANGE, "the log ends here"};
  }

  grpc::Status Count(grpc::ServerContext* context, const v1::CountRequest* /*request*/,
                     v1::CountResponse* response) override {
    response->set_count(kKeys.size());
    return Run(*context, "Count", "");
  }

  grpc::Status DeleteRange(grpc::ServerContext* context, const v1::DeleteRangeRequest* request,
                           v1::DeleteRangeResponse* /*response*/) override {
    return Run(*context, "DeleteRange", request->prefix(), {request->prefix()});
  }

 private:
  grpc::Status RunAll(grpc::ServerContext& context, const std::string& method, const auto& request,
                      auto& response) {
    std::string first;
    std::vector<std::string> writes;
    for (const v1::Operation& operation : request.operations()) {
      v1::Result& result = *response.add_results();
      if (operation.has_put()) {
        // It shows whether a write that is sent again is still whole.
        result.mutable_put()->set_version(operation.put().value().size());
        writes.push_back(operation.put().key());
      } else {
        result.mutable_get()->set_found(true);
        result.mutable_get()->set_value(operation.get().key());
      }
      if (first.empty()) first = operation.put().key() + operation.get().key();
    }
    return Run(context, method, first, writes);
  }

  grpc::Status Run(grpc::ServerContext& context, const std::string& method, const std::string& key,
                   const std::vector<std::string>& writes = {}) {
    const auto header = [&](const char* name) {
      const auto found = context.client_metadata().find(name);
      return found == context.client_metadata().end()
                 ? std::string()
                 : std::string(found->second.data(), found->second.size());
    };
    const Step step{index_, method, key, header("pangolin-direct") == "1",
                    header("pangolin-sender")};
    {
      const std::lock_guard lock(cluster_.mutex_);
      const std::optional<size_t> primary = cluster_.primary_;
      if (!primary || (step.direct && primary != index_)) {
        ++cluster_.refusals_[index_];
        context.AddTrailingMetadata("pangolin-primary", primary ? cluster_.address(*primary) : "");
        return {grpc::UNAVAILABLE, "not the primary"};
      }
      cluster_.log_.insert(cluster_.log_.end(), writes.begin(), writes.end());
      cluster_.steps_.push_back(step);
    }
    const absl::Status status = cluster_.hook_ ? cluster_.hook_(step) : absl::OkStatus();
    return {static_cast<grpc::StatusCode>(status.code()), std::string(status.message())};
  }

  MockCluster& cluster_;
  const size_t index_;
  int port_ = 0;
  std::unique_ptr<grpc::Server> server_;
};

MockCluster::MockCluster(Hook hook) : hook_(std::move(hook)) {
  client::DisableDeadlockDetector();
  for (size_t node = 0; node < kNodes; ++node) {
    nodes_.push_back(std::make_unique<Node>(*this, node));
    addresses_.push_back("127.0.0.1:" + std::to_string(nodes_.back()->port()));
  }
}

MockCluster::~MockCluster() = default;

std::string MockCluster::List(const std::vector<size_t>& nodes) const {
  return absl::StrJoin(nodes, ",",
                       [this](std::string* out, size_t node) { *out += address(node); });
}

void MockCluster::SetPrimary(std::optional<size_t> node) {
  const std::lock_guard lock(mutex_);
  primary_ = node;
}

void MockCluster::Kill(size_t node) { nodes_[node].reset(); }

std::vector<std::string> MockCluster::Log() const {
  const std::lock_guard lock(mutex_);
  return log_;
}

std::vector<MockCluster::Step> MockCluster::Steps(const std::string& method) const {
  const std::lock_guard lock(mutex_);
  std::vector<Step> steps = steps_;
  std::erase_if(steps, [&](const Step& step) { return step.method != method; });
  return steps;
}

size_t MockCluster::Refusals(size_t node) const {
  const std::lock_guard lock(mutex_);
  return refusals_[node];
}

}  // namespace pangolin::test
