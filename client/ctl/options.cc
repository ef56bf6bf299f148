#include "client/ctl/options.h"

#include <algorithm>
#include <chrono>
#include <cmath>

#include <absl/strings/ascii.h>
#include <absl/strings/numbers.h>

#include "client/address.h"
#include "client/ctl/text.h"

namespace pangolin::ctl {
namespace {

// Someone at a shell would rather hear soon that the server is not there.
constexpr std::chrono::seconds kConnectTimeout(3);

// A script's unset variable must not quietly mean "no token" or "trust the system's authorities".
absl::StatusOr<std::string> NotEmpty(const std::string& text) {
  if (text.empty()) return absl::InvalidArgumentError("the value is empty");
  return text;
}

// 0 if `unit` is none.
uint64_t UnitBytes(const std::string& unit) {
  if (!std::ranges::all_of(absl::StripAsciiWhitespace(unit), absl::ascii_isalpha)) return 0;
  std::string bytes = "1" + unit;
  try {
    return CLI::AsSizeValue(/*kb_is_1000=*/true)(bytes).empty() ? ParseNumber(bytes).value_or(0)
                                                                : 0;
  } catch (const CLI::ValidationError&) {
    return 0;
  }
}

}  // namespace

absl::StatusOr<uint64_t> ParsePoolSize(const std::string& text) {
  const std::string number = text.substr(0, text.find_first_not_of("0123456789."));
  const uint64_t unit_bytes = UnitBytes(text.substr(number.size()));
  // 1.500GiB may mean fifteen hundred.
  const size_t point = number.find('.');
  const bool is_clear =
      point == std::string::npos || (unit_bytes > 1 && number.size() - point != 4);
  double count = 0;
  if (is_clear && absl::SimpleAtod(number, &count)) {
    // Exact up to 8 PiB.
    const double bytes = std::round(count * static_cast<double>(unit_bytes));
    if (bytes > 0 && bytes <= 0x1p53) return static_cast<uint64_t>(bytes);
  }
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
                             "HOST:PORT or unix:PATH; default " + client::Options().address)
                  ->type_name("ADDRESS"));
  AddParsed(app, "--timeout", "TIME", arguments_.connection.timeout, ParseDuration,
            "How long to wait for an answer; default 30s");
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
  if (absl::Status invalid = client::CheckAddress(connection.address); !invalid.ok()) {
    return invalid;
  }
  return LoadCredentials(credentials_, connection);
}

}  // namespace pangolin::ctl
