// What the client proves to a server, and asks of it: TLS and the token.
#pragma once

#include <string>
#include <string_view>

#include <absl/status/status.h>
#include <pangolin/client.h>

namespace pangolin::client {

// All of these fail with kInvalidArgument, and quote neither a token nor a key. The message calls
// the text `name`. Left to gRPC, a mistake in one would show only as a connection that fails.
absl::Status CheckToken(std::string_view token, std::string_view name);
absl::Status CheckCertificates(const std::string& pem, std::string_view name);
// Also that `key_pem` belongs to the first certificate of `cert_pem`, and that this is in date.
absl::Status CheckIdentity(const std::string& cert_pem, std::string_view cert_name,
                           const std::string& key_pem, std::string_view key_name);

// Whether the token would leave this machine unencrypted, without leave to.
bool ExposesToken(const Options& options);

// All of the above.
absl::Status CheckAccess(const Options& options);

}  // namespace pangolin::client
