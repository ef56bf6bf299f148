#include "server/daemon/access/access.h"

#include <algorithm>
#include <filesystem>
#include <optional>
#include <system_error>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"

namespace pangolin::server {
namespace {

void WarnIfPublic(const std::string& path, std::vector<std::string>& warnings) {
  using std::filesystem::perms;
  std::error_code error;
  const perms mode = std::filesystem::status(path, error).permissions();
  if (!error && (mode & (perms::others_read | perms::others_write)) != perms::none) {
    warnings.push_back(absl::StrCat(path, " is open to every user of this machine: chmod o= it"));
  }
}

absl::Status RefuseUnlessInsecure(const AccessOptions& options, const std::string& problem,
                                  const char* missing_flags, std::vector<std::string>& warnings) {
  if (options.insecure) {
    warnings.push_back(absl::StrCat(problem, ": keep it off untrusted networks"));
    return absl::OkStatus();
  }
  return absl::InvalidArgumentError(
      absl::StrCat(problem, ": give ", missing_flags, "; or accept the risk with --insecure"));
}

}  // namespace

absl::Status Access::Load(std::vector<std::string>& warnings) {
  std::optional<TokenTable> table;
  std::string admin_token;
  if (!options_.token_file.empty()) {
    PGL_ASSIGN_OR_RETURN(table, TokenTable::Read(options_.token_file, warnings,
                                                 in_cluster_ ? &admin_token : nullptr));
    WarnIfPublic(options_.token_file, warnings);
  }
  std::shared_ptr<const Certificates> certificates;
  if (!options_.tls_cert.empty()) {
    PGL_ASSIGN_OR_RETURN(Certificates files, Certificates::Read(options_, warnings));
    WarnIfPublic(options_.tls_key, warnings);
    certificates = std::make_shared<const Certificates>(std::move(files));
  }
  std::optional<Outgoing> outgoing;
  if (in_cluster_) {
    PGL_ASSIGN_OR_RETURN(outgoing,
                         Outgoing::Read(options_, certificates.get(), admin_token, warnings));
    WarnIfPublic(options_.etcd_tls_key, warnings);
  }
  if (table) tokens_.Replace(*std::move(table));
  const std::scoped_lock lock(mutex_);
  certificates_ = std::move(certificates);
  if (outgoing && (outgoing_ == nullptr || *outgoing_ != *outgoing)) {
    outgoing_ = std::make_shared<const Outgoing>(*std::move(outgoing));
  }
  return absl::OkStatus();
}

// A name that does not resolve now may later, and to anything.
absl::Status Access::CheckEtcd(const std::string& address,
                               std::vector<std::string>& warnings) const {
  if (!options_.etcd_tls_cert.empty()) return absl::OkStatus();
  const absl::StatusOr<Address> resolved = ResolveAddress(address);
  if (resolved.ok() && resolved->is_local()) return absl::OkStatus();
  const std::string problem =
      absl::StrCat("etcd at ", address, " is beyond loopback, and would be called without ",
                   options_.etcd_tls_ca.empty() ? "TLS or authentication" : "authentication");
  return RefuseUnlessInsecure(options_, problem,
                              "--etcd-tls-ca, --etcd-tls-cert and --etcd-tls-key", warnings);
}

std::shared_ptr<const Outgoing> Access::outgoing() const {
  const std::scoped_lock lock(mutex_);
  return outgoing_;
}

absl::Time Access::expiry() const {
  const std::scoped_lock lock(mutex_);
  return std::min(certificates_ != nullptr ? certificates_->expiry : absl::InfiniteFuture(),
                  outgoing_ != nullptr ? outgoing_->expiry : absl::InfiniteFuture());
}

absl::Status Access::CheckListen(const Address& address, std::vector<std::string>& warnings) const {
  const bool encrypted = !options_.tls_cert.empty();
  const bool authenticated = !options_.token_file.empty() || !options_.tls_client_ca.empty();
  if (address.is_local() || (encrypted && authenticated)) return absl::OkStatus();
  const char* lacking = encrypted ? "authentication" : "TLS";
  const std::string problem =
      absl::StrCat(address.text, " is beyond loopback, and has no ",
                   encrypted || authenticated ? lacking : "TLS or authentication");
  return RefuseUnlessInsecure(options_, problem,
                              "--tls-cert and --tls-key, with --token-file or --tls-client-ca",
                              warnings);
}

absl::Status Access::CheckMetricsListen(const Address& address,
                                        std::vector<std::string>& warnings) const {
  if (address.is_local()) return absl::OkStatus();
  const std::string problem = absl::StrCat("--metrics-listen ", address.text,
                                           " is beyond loopback, and has no TLS or authentication");
  if (options_.insecure) {
    warnings.push_back(problem);
    return absl::OkStatus();
  }
  return absl::InvalidArgumentError(
      absl::StrCat(problem, ": scrape it through a proxy, or accept the risk with --insecure"));
}

std::shared_ptr<const Certificates> Access::certificates() const {
  const std::scoped_lock lock(mutex_);
  return certificates_;
}

}  // namespace pangolin::server
