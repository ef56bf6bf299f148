#include "server/daemon/config/cluster_settings.h"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>

#include "server/daemon/config/address.h"
#include "server/daemon/config/table.h"

namespace pangolin::server {
namespace {

std::string CheckName(const std::string& name) {
  constexpr size_t kLongest = 63;
  const auto is_allowed = [](char c) {
    return absl::ascii_isalnum(c) || absl::StrContains("._-", c);
  };
  if (!name.empty() && name.size() <= kLongest && std::ranges::all_of(name, is_allowed)) return {};
  return absl::StrCat("'", name, "' is not 1 to 63 letters, digits, dots, dashes and underscores");
}

std::string CheckHostAndPort(const std::string& text) {
  const absl::StatusOr<Address> address = ParseAddress(text);
  if (address.ok() && address->unix_path.empty() && address->port != 0 &&
      !absl::StrContains(text, "://")) {
    return {};
  }
  return absl::StrCat("'", text, "' is not HOST:PORT");
}

std::string CheckEtcd(const std::string& text) {
  const std::vector<std::string> addresses = ClusterOptions{.etcd = {text}}.EtcdAddresses();
  for (const std::string& address : addresses) {
    if (std::string mistake = CheckHostAndPort(address); !mistake.empty()) {
      return mistake + ", such as 127.0.0.1:2379";
    }
  }
  return addresses.empty() ? "the list is empty" : "";
}

bool IsWildcard(const std::string& host) {
  return host.empty() || host == "0.0.0.0" || host == "::";
}

absl::Status CheckAdvertised(const Options& options) {
  std::vector<std::string> candidates = options.listen;
  if (!options.cluster.advertise.empty()) candidates = {options.cluster.advertise};
  for (const std::string& text : candidates) {
    const absl::StatusOr<Address> address = ParseAddress(text);
    if (!address.ok() || !address->unix_path.empty()) continue;
    if (!IsWildcard(address->host)) return absl::OkStatus();
    return absl::InvalidArgumentError(absl::StrCat(
        "other nodes cannot call ", text, ": give this host's name or address with --advertise"));
  }
  return absl::InvalidArgumentError("a node of a cluster must --listen on a TCP address");
}

}  // namespace

std::vector<std::string> ClusterOptions::EtcdAddresses() const {
  std::vector<std::string> addresses;
  for (const std::string& list : etcd) {
    for (const absl::string_view address : absl::StrSplit(list, ',', absl::SkipWhitespace())) {
      addresses.emplace_back(absl::StripAsciiWhitespace(address));
    }
  }
  return addresses;
}

void DefineCluster(CLI::App& app, Options& options) {
  ClusterOptions& cluster = options.cluster;
  app.add_option("--etcd", cluster.etcd, "Be a node of a cluster, whose etcd has these members")
      ->allow_extra_args(false)
      ->check(CheckEtcd)
      ->type_name("HOST:PORT,...");
  app.add_option("--cluster", cluster.name, "The cluster's name")
      ->check(CheckName)
      ->type_name("NAME");
  app.add_option("--node", cluster.node, "This node's name")->check(CheckName)->type_name("NAME");
  app.add_option("--advertise", cluster.advertise,
                 "Where the other nodes call this one; by default its first TCP address")
      ->check(CheckHostAndPort)
      ->type_name("HOST:PORT");
  AccessOptions& access = options.access;
  AddPath(app, "--peer-tls-ca", access.peer_tls_ca,
          "The authorities of the other nodes; by default --tls-client-ca and its own chain");
  AddPath(app, "--etcd-tls-ca", access.etcd_tls_ca,
          "Call etcd with TLS, and trust these authorities");
  AddPath(app, "--etcd-tls-cert", access.etcd_tls_cert, "The certificate chain to show to etcd");
  AddPath(app, "--etcd-tls-key", access.etcd_tls_key, "Its private key");
}

absl::Status CheckCluster(const Options& options) {
  const ClusterOptions& cluster = options.cluster;
  const AccessOptions& access = options.access;
  if (!cluster.is_on()) {
    const std::string stray = cluster.name + cluster.node + cluster.advertise + access.peer_tls_ca +
                              access.etcd_tls_ca + access.etcd_tls_cert + access.etcd_tls_key;
    return stray.empty() ? absl::OkStatus()
                         : absl::InvalidArgumentError("the settings of a cluster need --etcd");
  }
  if (cluster.name.empty() || cluster.node.empty()) {
    return absl::InvalidArgumentError("--etcd needs --cluster and --node");
  }
  if (access.etcd_tls_cert.empty() != access.etcd_tls_key.empty()) {
    return absl::InvalidArgumentError("--etcd-tls-cert and --etcd-tls-key need each other");
  }
  if (!access.etcd_tls_cert.empty() && access.etcd_tls_ca.empty()) {
    return absl::InvalidArgumentError("--etcd-tls-cert needs --etcd-tls-ca");
  }
  if (!access.peer_tls_ca.empty() && access.tls_cert.empty()) {
    return absl::InvalidArgumentError("--peer-tls-ca needs --tls-cert and --tls-key");
  }
  return CheckAdvertised(options);
}

}  // namespace pangolin::server
