#include "server/daemon/access/outgoing.h"

#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"

namespace pangolin::server {

absl::StatusOr<Outgoing> Outgoing::Read(const AccessOptions& options, const Certificates* own,
                                        std::string admin_token,
                                        std::vector<std::string>& warnings) {
  if (!options.token_file.empty() && admin_token.empty()) {
    return absl::InvalidArgumentError(absl::StrCat(
        options.token_file, " has no admin token, which nodes need to call each other"));
  }
  Outgoing outgoing{.token = std::move(admin_token)};
  if (own != nullptr) {
    outgoing.peers = {absl::StrCat(own->client_authorities, "\n", own->chain), own->chain,
                      own->key};
  }
  if (!options.peer_tls_ca.empty()) {
    PGL_ASSIGN_OR_RETURN(outgoing.peers.authorities,
                         ReadAuthorities(options.peer_tls_ca, outgoing.expiry, warnings));
  }
  if (!options.etcd_tls_ca.empty()) {
    PGL_ASSIGN_OR_RETURN(outgoing.etcd.authorities,
                         ReadAuthorities(options.etcd_tls_ca, outgoing.expiry, warnings));
  }
  if (!options.etcd_tls_cert.empty()) {
    PGL_ASSIGN_OR_RETURN(Certificates files, Certificates::Read({.tls_cert = options.etcd_tls_cert,
                                                                 .tls_key = options.etcd_tls_key},
                                                                warnings));
    outgoing.expiry = std::min(outgoing.expiry, files.expiry);
    outgoing.etcd.chain = std::move(files.chain);
    outgoing.etcd.key = std::move(files.key);
  }
  return outgoing;
}

}  // namespace pangolin::server
