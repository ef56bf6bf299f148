// The tokens and certificates in force, and the rule on where the daemon may listen.
#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include <absl/status/status.h>

#include "server/daemon/access/certificates.h"
#include "server/daemon/access/outgoing.h"
#include "server/daemon/access/tokens.h"
#include "server/daemon/config/address.h"
#include "server/daemon/config/options.h"

namespace pangolin::server {

// One thread may load while any number read.
class Access {
 public:
  explicit Access(AccessOptions options, bool in_cluster = false)
      : options_(std::move(options)), in_cluster_(in_cluster) {}

  // Reads the files, at the start or again. A failure changes nothing.
  absl::Status Load(std::vector<std::string>& warnings);

  // Refuses an address beyond loopback that lacks TLS or authentication. With --insecure it warns.
  absl::Status CheckListen(const Address& address, std::vector<std::string>& warnings) const;
  absl::Status CheckMetricsListen(const Address& address, std::vector<std::string>& warnings) const;
  absl::Status CheckEtcd(const std::string& address, std::vector<std::string>& warnings) const;

  [[nodiscard]] const Tokens& tokens() const { return tokens_; }
  // Null without TLS.
  [[nodiscard]] std::shared_ptr<const Certificates> certificates() const;
  // Null outside a cluster. It is the same object for as long as the files say the same.
  [[nodiscard]] std::shared_ptr<const Outgoing> outgoing() const;
  // Of the first certificate to expire. Infinite if there is none.
  [[nodiscard]] absl::Time expiry() const;

 private:
  const AccessOptions options_;
  const bool in_cluster_;
  Tokens tokens_;
  mutable std::mutex mutex_;
  std::shared_ptr<const Certificates> certificates_;
  std::shared_ptr<const Outgoing> outgoing_;
};

}  // namespace pangolin::server
