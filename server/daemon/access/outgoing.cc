#include "server/daemon/access/outgoing.h"

#include <utility>
#include <vector>

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

#include "common/text_file.h"
#include "engine/base/status.h"

namespace pangolin::server {
namespace {

absl::StatusOr<std::string> ReadAuthorities(const std::string& path) {
  if (path.empty()) return std::string();
  PGL_ASSIGN_OR_RETURN(std::string text, ReadTextFile(path));
  if (absl::StrContains(text, "-----BEGIN CERTIFICATE-----")) return text;
  return absl::InvalidArgumentError(absl::StrCat(path, " has no certificate in PEM"));
}

}  // namespace

absl::StatusOr<Outgoing> Outgoing::Read(const AccessOptions& options, const Certificates* own,
                                        std::string admin_token) {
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
    PGL_ASSIGN_OR_RETURN(outgoing.peers.authorities, ReadAuthorities(options.peer_tls_ca));
  }
  PGL_ASSIGN_OR_RETURN(outgoing.etcd.authorities, ReadAuthorities(options.etcd_tls_ca));
  if (!options.etcd_tls_cert.empty()) {
    std::vector<std::string> warnings;
    PGL_ASSIGN_OR_RETURN(Certificates files, Certificates::Read({.tls_cert = options.etcd_tls_cert,
                                                                 .tls_key = options.etcd_tls_key},
                                                                warnings));
    outgoing.etcd.chain = std::move(files.chain);
    outgoing.etcd.key = std::move(files.key);
  }
  return outgoing;
}

}  // namespace pangolin::server
