// From pangolinctl's options for TLS and the token to the client's.
#pragma once

#include <optional>
#include <string>

#include <absl/status/status.h>
#include <pangolin/client.h>

namespace pangolin::ctl {

struct CredentialArguments {
  bool tls = false;  // each of the next four implies it
  std::optional<std::string> ca_file;
  std::optional<std::string> cert_file;
  std::optional<std::string> key_file;
  std::optional<std::string> server_name;
  std::optional<std::string> token_file;  // from the flag alone, which beats PANGOLIN_TOKEN
  bool insecure = false;
};

// Reads and checks the files, and the token's variables. `connection` has its address already.
absl::Status LoadCredentials(const CredentialArguments& given, client::Options& connection);

// `error`, with the option to reach for if it is the server's refusal of `connection`'s token.
absl::Status WithAccessAdvice(const absl::Status& error, const client::Options& connection);

}  // namespace pangolin::ctl
