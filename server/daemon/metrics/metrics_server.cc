#include "server/daemon/metrics/metrics_server.h"

#include <exception>
#include <utility>
#include <vector>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>

#include "engine/base/status.h"
#include "server/daemon/net/listener.h"

namespace pangolin::server {
namespace {

// The HTTP library takes up to two seconds to stop, which every restart would have to wait for.
void Abandon(std::unique_ptr<prometheus::Exposer> exposer) {
  static auto& abandoned = *new std::vector<std::unique_ptr<prometheus::Exposer>>;
  abandoned.push_back(std::move(exposer));
}

}  // namespace

absl::StatusOr<std::unique_ptr<MetricsServer>> MetricsServer::Bind(const Address& address) {
  // The HTTP library does not say why it cannot bind, and fails if the host lacks any one address
  // of a name. So a Listener tries first.
  PGL_ASSIGN_OR_RETURN(std::unique_ptr<Listener> trial, Listener::Bind(address));
  auto server = std::make_unique<MetricsServer>();
  server->address_ = trial->address();
  std::vector<std::string> ports;
  for (const Endpoint& endpoint : trial->endpoints()) ports.push_back(endpoint.ToString());
  trial.reset();
  try {
    // A silent client holds a thread until the timeout, and one in the queue a descriptor.
    server->exposer_ = std::make_unique<prometheus::Exposer>(
        std::vector<std::string>{"listening_ports", absl::StrJoin(ports, ","), "num_threads", "4",
                                 "request_timeout_ms", "2000", "connection_queue", "2"});
  } catch (const std::exception& error) {
    return absl::UnavailableError(
        absl::StrCat("cannot serve metrics on ", address.text, ": ", error.what()));
  }
  return server;
}

MetricsServer::~MetricsServer() {
  if (exposer_ == nullptr) return;
  exposer_->RemoveCollectable(metrics_);
  Abandon(std::move(exposer_));
}

void MetricsServer::Serve(std::shared_ptr<prometheus::Collectable> metrics) {
  metrics_ = std::move(metrics);
  exposer_->RegisterCollectable(metrics_);
}

}  // namespace pangolin::server
