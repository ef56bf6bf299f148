// What a node of a cluster shows, and whom it trusts, when it calls the others and etcd.
#pragma once

#include <string>
#include <vector>

#include <absl/status/statusor.h>

#include "server/daemon/access/certificates.h"

namespace pangolin::server {

// In PEM. Without authorities there is no TLS.
struct ClientTls {
  bool operator==(const ClientTls&) const = default;

  std::string authorities;
  std::string chain;
  std::string key;
};

struct Outgoing {
  // `own` is null without TLS. `admin_token` is empty without tokens.
  static absl::StatusOr<Outgoing> Read(const AccessOptions& options, const Certificates* own,
                                       std::string admin_token, std::vector<std::string>& warnings);
  bool operator==(const Outgoing&) const = default;

  ClientTls peers;
  ClientTls etcd;
  std::string token;
  absl::Time expiry = absl::InfiniteFuture();  // the earliest in the files that only a node has
};

}  // namespace pangolin::server
