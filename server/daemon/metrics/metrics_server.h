// The HTTP port that Prometheus scrapes.
#pragma once

#include <memory>
#include <string>

#include <absl/status/statusor.h>
#include <prometheus/collectable.h>
#include <prometheus/exposer.h>

#include "server/daemon/config/address.h"

namespace pangolin::server {

class MetricsServer {
 public:
  // Takes the port, and answers 404 until Serve.
  static absl::StatusOr<std::unique_ptr<MetricsServer>> Bind(const Address& address);

  MetricsServer() = default;
  MetricsServer(const MetricsServer&) = delete;
  MetricsServer& operator=(const MetricsServer&) = delete;
  // Waits for any scrape. The port stays open, with no metrics, until the process ends.
  ~MetricsServer();

  void Serve(std::shared_ptr<prometheus::Collectable> metrics);

  // With the real port in place of 0.
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  std::string address_;
  std::shared_ptr<prometheus::Collectable> metrics_;
  std::unique_ptr<prometheus::Exposer> exposer_;
};

}  // namespace pangolin::server
