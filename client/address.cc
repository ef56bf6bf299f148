#include "client/address.h"

#include <arpa/inet.h>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_split.h>
#include <absl/strings/strip.h>
#include <pangolin/client.h>

namespace pangolin::client {

absl::Status CheckAddress(const std::string& address) {
  if (address.starts_with("unix:") && address != "unix:") {
    if (!absl::StrContains(address, ',')) return absl::OkStatus();
    return absl::InvalidArgumentError(absl::StrCat(
        "'", address, "' has a comma, which gRPC takes for the end of a socket's path"));
  }
  const std::string full = WithDefaultPort(address);
  const size_t colon = full.rfind(':');
  const std::string host = full.substr(0, colon);
  const bool is_ipv6 = host.starts_with('[') && host.ends_with(']');
  int port = 0;
  if (!host.empty() && (is_ipv6 || host.find_first_of(":/ ") == std::string::npos) &&
      absl::SimpleAtoi(full.substr(colon + 1), &port) && port > 0 && port <= 65535) {
    return absl::OkStatus();
  }
  return absl::InvalidArgumentError(absl::StrCat(
      "'", address, "' is not a server address such as 127.0.0.1:7379, [::1]:7379 or unix:PATH"));
}

absl::Status CheckAddresses(const std::string& list) {
  bool after_socket = false;
  for (const std::string& address : SplitAddresses(list)) {
    // In unix:a,b the b is more likely the rest of a path than a host.
    if (after_socket && !absl::StrContains(address, ':')) {
      return absl::InvalidArgumentError(absl::StrCat(
          "'", list, "' has a comma, which ends a socket's path; a host after it needs its port"));
    }
    if (absl::Status invalid = CheckAddress(address); !invalid.ok()) return invalid;
    after_socket = address.starts_with("unix:");
  }
  return absl::OkStatus();
}

bool IsList(const std::string& addresses) { return absl::StrContains(addresses, ','); }

std::vector<std::string> SplitAddresses(const std::string& list) {
  if (!IsList(list)) return {list};
  std::vector<std::string> addresses = absl::StrSplit(list, ',');
  for (std::string& address : addresses) absl::StripAsciiWhitespace(&address);
  return addresses;
}

std::string WithDefaultPort(const std::string& address) {
  const bool bare_host = address.find(':') == std::string::npos || address.ends_with(']');
  const std::string fallback = Options().address;
  return bare_host ? address + fallback.substr(fallback.rfind(':')) : address;
}

std::string GrpcTarget(const std::string& address) {
  absl::string_view path = address;
  if (!absl::ConsumePrefix(&path, "unix://") && !absl::ConsumePrefix(&path, "unix:")) {
    return WithDefaultPort(address);
  }
  while (absl::StartsWith(path, "//")) path.remove_prefix(1);
  std::string target = "unix:";
  for (const char letter : path) {
    const auto byte = static_cast<unsigned char>(letter);
    if (absl::ascii_isalnum(byte) || letter == '/') {
      target += letter;
    } else {
      absl::StrAppendFormat(&target, "%%%02X", byte);
    }
  }
  return target;
}

bool IsLocal(const std::string& address) {
  if (address.starts_with("unix:")) return true;
  const std::string full = WithDefaultPort(address);
  const std::string host = full.substr(0, full.rfind(':'));
  if (host.starts_with('[') && host.ends_with(']')) {
    in6_addr number = {};
    return inet_pton(AF_INET6, host.substr(1, host.size() - 2).c_str(), &number) == 1 &&
           IN6_IS_ADDR_LOOPBACK(&number);
  }
  in_addr number = {};
  if (inet_pton(AF_INET, host.c_str(), &number) != 1) {
    return absl::EqualsIgnoreCase(host, "localhost");
  }
  return ntohl(number.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
}

}  // namespace pangolin::client
