// Three Kv servers on loopback that play a primary and its replicas, over one log of writes.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <absl/status/status.h>

namespace pangolin::test {

// A get finds its own key as the value. Scans and counts see kKeys, a page for each key. A watch
// sees the log, a page for each write.
class MockCluster {
 public:
  static constexpr size_t kNodes = 3;
  static constexpr std::string_view kKeys = "abcdef";

  // A message, call or page that a node is about to answer.
  struct Step {
    size_t node = 0;
    std::string method;  // "Probe" for an empty Txn
    std::string key;     // the first, if it has any
    bool direct = false;
    std::string sender;
  };
  // Runs on a server thread once the step has taken effect, and may block. An error ends the call
  // with no trailer, in place of the answer.
  using Hook = std::function<absl::Status(const Step&)>;

  // Node 0 is the primary.
  explicit MockCluster(Hook hook = nullptr);
  MockCluster(const MockCluster&) = delete;
  MockCluster& operator=(const MockCluster&) = delete;
  ~MockCluster();

  [[nodiscard]] const std::string& address(size_t node) const { return addresses_[node]; }
  [[nodiscard]] std::string List(const std::vector<size_t>& nodes = {0, 1, 2}) const;

  void SetPrimary(std::optional<size_t> node);
  // Breaks its connections, and frees its port.
  void Kill(size_t node);

  // The keys of all writes, in the order of their effect.
  [[nodiscard]] std::vector<std::string> Log() const;
  [[nodiscard]] std::vector<Step> Steps(const std::string& method) const;
  [[nodiscard]] size_t Refusals(size_t node) const;

 private:
  class Node;

  const Hook hook_;
  std::vector<std::string> addresses_;
  mutable std::mutex mutex_;  // guards the four below
  std::optional<size_t> primary_ = 0;
  std::vector<std::string> log_;
  std::vector<Step> steps_;
  std::vector<size_t> refusals_ = std::vector<size_t>(kNodes);
  std::vector<std::unique_ptr<Node>> nodes_;
};

}  // namespace pangolin::test
