// The daemon's TLS files, read and checked.
#pragma once

#include <string>
#include <vector>

#include <absl/status/statusor.h>
#include <absl/time/time.h>

#include "server/daemon/config/options.h"

namespace pangolin::server {

struct Certificates {
  // gRPC would only say that it could not make its handshaker, so this names the file and the
  // cause.
  static absl::StatusOr<Certificates> Read(const AccessOptions& options,
                                           std::vector<std::string>& warnings);

  // In PEM.
  std::string chain;
  std::string key;
  std::string client_authorities;  // empty unless clients need certificates

  absl::Time expiry;  // the earliest of the chain and the authorities
};

// Gives the file's text, and brings `expiry` forward to that of its first certificate.
absl::StatusOr<std::string> ReadAuthorities(const std::string& path, absl::Time& expiry,
                                            std::vector<std::string>& warnings);

}  // namespace pangolin::server
