#include "client/ctl/options.h"

#include <chrono>

#include <absl/strings/match.h>

#include "client/address.h"
#include "common/units.h"

namespace pangolin::ctl {
namespace {

// Someone at a shell would rather hear soon that the server is not there.
constexpr std::chrono::seconds kConnectTimeout(3);

// A script's unset variable must not quietly mean "no token" or "trust the system's authorities".
absl::StatusOr<std::string> NotEmpty(const std::string& text) {
  if (text.empty()) return absl::InvalidArgumentError("the value is empty");
  return text;
}

}  // namespace

absl::StatusOr<uint64_t> ParsePoolSize(const std::string& text) {
  absl::StatusOr<uint64_t> bytes = ParseBytes(text);
  // +1GiB would be meant as what to add.
  if (bytes.ok() && *bytes > 0 && !absl::StrContains(text, '+')) return bytes;
  return absl::InvalidArgumentError(
      "'" + text + "' is not a size: give the new total, such as 4GiB, 1.5GiB or 1536MiB");
}

void CommonOptions::AddTo(CLI::App& app) {
  // A verb's variable would override a flag that came before the verb.
  const auto or_variable = [&app](const char* name, CLI::Option* option) {
    if (app.get_parent() == nullptr) option->envname(name);
  };
  or_variable("PANGOLIN_SERVER",
              app.add_option("-s,--server", arguments_.connection.address,
                             "HOST:PORT or unix:PATH, or a list with commas; default " +
                                 client::Options().address)
                  ->type_name("ADDRESS"));
  AddParsed(app, "--timeout", "TIME", arguments_.connection.timeout, ParseMillis,
            "How long to wait for an answer; default 30s")
      ->each([this](const std::string& text) {
        if (const auto timeout = ParseMillis(text); timeout.ok()) {
          arguments_.range_call.timeout = *timeout;
        }
      });
  app.add_flag("--hex", arguments_.hex, "Keys and values are in hexadecimal, as typed and shown");
  app.add_flag("--json", arguments_.json, "Print JSON");

  or_variable("PANGOLIN_CLIENT_TLS",
              app.add_flag("--tls", credentials_.tls, "Use TLS; each --tls-... option implies it"));
  or_variable("PANGOLIN_CLIENT_TLS_CA",
              AddParsed(app, "--tls-ca", "PATH", credentials_.ca_file, NotEmpty,
                        "Who may sign the server's certificate; default the system's"));
  or_variable("PANGOLIN_CLIENT_TLS_CERT",
              AddParsed(app, "--tls-cert", "PATH", credentials_.cert_file, NotEmpty,
                        "A client certificate, for a server that asks for one"));
  or_variable("PANGOLIN_CLIENT_TLS_KEY", AddParsed(app, "--tls-key", "PATH", credentials_.key_file,
                                                   NotEmpty, "The key of --tls-cert"));
  or_variable("PANGOLIN_CLIENT_TLS_SERVER_NAME",
              AddParsed(app, "--tls-server-name", "NAME", credentials_.server_name, NotEmpty,
                        "The name in the server's certificate; default its host"));
  AddParsed(app, "--token-file", "PATH", credentials_.token_file, NotEmpty,
            "Holds the token; else PANGOLIN_TOKEN, else PANGOLIN_CLIENT_TOKEN_FILE");
  or_variable("PANGOLIN_CLIENT_INSECURE",
              app.add_flag("--insecure", credentials_.insecure,
                           "Send the token without TLS, even beyond loopback"));
  // Hidden. As an unknown option, its value would be quoted in the error.
  app.add_option_function<std::string>(
         "--token",
         [](const std::string&) {
           throw CLI::ValidationError(
               "--token",
               "other users can read a command line; use --token-file or PANGOLIN_TOKEN");
         })
      ->group("");
}

absl::Status CommonOptions::Apply() {
  client::Options& connection = arguments_.connection;
  connection.connect_timeout =
      std::min<std::chrono::milliseconds>(connection.timeout, kConnectTimeout);
  if (absl::Status invalid = client::CheckAddresses(connection.address); !invalid.ok()) {
    return invalid;
  }
  return LoadCredentials(credentials_, connection);
}

}  // namespace pangolin::ctl
