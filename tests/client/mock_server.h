// A Kv server on loopback that answers as a test tells it to, and records what it was sent.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include <absl/status/status.h>

#include "pangolin/v1/kv.pb.h"

namespace pangolin::test {

class MockServer {
 public:
  // Each runs on a server thread and may block. An error ends the whole call with that status.
  struct Script {
    // Gets the message's number, counted from 0 over all streams, and a response that it may
    // change: a get finds its own key as the value, and every write succeeds.
    std::function<absl::Status(size_t number, v1::PipelineResponse&)> pipeline;
    std::function<absl::Status(v1::TxnResponse&)> txn;
    // `send` returns false once the client has gone.
    std::function<absl::Status(const std::function<bool(const v1::ScanResponse&)>& send)> scan;
  };

  explicit MockServer(Script script = {}, const std::string& address = "127.0.0.1:0");
  MockServer(const MockServer&) = delete;
  MockServer& operator=(const MockServer&) = delete;
  ~MockServer();

  [[nodiscard]] const std::string& address() const;
  // The keys of each Pipeline message so far.
  [[nodiscard]] std::vector<std::vector<std::string>> Messages() const;
  // The same, joined.
  [[nodiscard]] std::vector<std::string> Keys() const;

 private:
  class Service;

  std::unique_ptr<Service> service_;
};

}  // namespace pangolin::test
