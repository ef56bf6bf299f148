// What a node of a cluster shows, and whom it trusts, when it calls the others and etcd.
#pragma once

#include <string>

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
                                       std::string admin_token);
  bool operator==(const Outgoing&) const = default;

  ClientTls peers;
  ClientTls etcd;
  std::string token;
};

}  // namespace pangolin::server
