#include "client/ctl/credentials.h"

#include <cstdlib>
#include <utility>
#include <vector>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>

#include "client/access.h"
#include "client/errors.h"
#include "common/text_file.h"
#include "common/token_line.h"

namespace pangolin::ctl {
namespace {

std::string Variable(const char* name) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): one thread so far
  return value == nullptr ? "" : value;
}

absl::StatusOr<std::string> Checked(absl::string_view token, const std::string& name) {
  std::string copy(token);
  if (absl::Status invalid = client::CheckToken(copy, name); !invalid.ok()) return invalid;
  return copy;
}

using Words = std::vector<absl::string_view>;

absl::StatusOr<std::string> ReadTokenFile(const std::string& path) {
  const std::string name = "the token file " + path;
  const absl::StatusOr<std::string> text = ReadTextFile(path, name);
  if (!text.ok()) return text.status();
  std::vector<Words> lines;
  for (const absl::string_view line : absl::StrSplit(*text, '\n')) {
    if (Words words = WordsOnTokenLine(line); !words.empty()) lines.push_back(std::move(words));
  }
  if (lines.empty()) return absl::InvalidArgumentError(name + " holds no token");
  if (lines.size() > 1) {
    return absl::InvalidArgumentError(
        absl::StrCat(name, " has ", lines.size(), " lines; give a file with one token alone"));
  }
  // A line copied from the daemon's file has the role first.
  Words& words = lines.front();
  if (words.size() == 2 && FindTokenRole(words.front())) words.erase(words.begin());
  return Checked(absl::StrJoin(words, " "), "the line in " + name);
}

absl::StatusOr<std::string> FindToken(const CredentialArguments& given) {
  if (given.token_file) return ReadTokenFile(*given.token_file);
  if (const std::string token = Variable("PANGOLIN_TOKEN"); !token.empty()) {
    return Checked(absl::StripAsciiWhitespace(token), "PANGOLIN_TOKEN");
  }
  const std::string path = Variable("PANGOLIN_CLIENT_TOKEN_FILE");
  return path.empty() ? std::string() : ReadTokenFile(path);
}

absl::Status ReadPemFile(const std::string& path, const std::string& name, std::string& pem) {
  absl::StatusOr<std::string> text = ReadTextFile(path, name);
  if (!text.ok()) return text.status();
  pem = *std::move(text);
  return absl::OkStatus();
}

absl::Status LoadTls(const CredentialArguments& given, client::TlsOptions& tls) {
  if (given.cert_file.has_value() != given.key_file.has_value()) {
    return absl::InvalidArgumentError("--tls-cert and --tls-key go together; give both");
  }
  tls.server_name = given.server_name.value_or("");
  // The first failure is the one that is kept.
  absl::Status status;
  if (given.ca_file) {
    const std::string name = "--tls-ca " + *given.ca_file;
    status.Update(ReadPemFile(*given.ca_file, name, tls.ca_pem));
    status.Update(client::CheckCertificates(tls.ca_pem, name));
  }
  if (given.cert_file) {
    const std::string cert_name = "--tls-cert " + *given.cert_file;
    const std::string key_name = "--tls-key " + *given.key_file;
    status.Update(ReadPemFile(*given.cert_file, cert_name, tls.cert_pem));
    status.Update(ReadPemFile(*given.key_file, key_name, tls.key_pem));
    status.Update(client::CheckIdentity(tls.cert_pem, cert_name, tls.key_pem, key_name));
  }
  return status;
}

}  // namespace

absl::Status LoadCredentials(const CredentialArguments& given, client::Options& connection) {
  if (given.tls || given.ca_file || given.cert_file || given.key_file || given.server_name) {
    if (absl::Status bad = LoadTls(given, connection.tls.emplace()); !bad.ok()) return bad;
  }
  absl::StatusOr<std::string> token = FindToken(given);
  if (!token.ok()) return token.status();
  connection.token = *std::move(token);
  connection.allow_token_in_clear = given.insecure;
  if (!client::ExposesToken(connection)) return absl::OkStatus();
  return absl::InvalidArgumentError(
      absl::StrCat("the token would go to ", connection.address,
                   " unencrypted; add --tls or --tls-ca, or --insecure to send it anyway"));
}

absl::Status WithAccessAdvice(const absl::Status& error, const client::Options& connection) {
  if (absl::IsUnauthenticated(error)) {
    return client::WithRemark(error, connection.token.empty()
                                         ? "give a token with --token-file or PANGOLIN_TOKEN"
                                         : "check that the token is in the server's token file");
  }
  if (absl::IsPermissionDenied(error) && !connection.token.empty()) {
    return client::WithRemark(error, "use --token-file or PANGOLIN_TOKEN to give another token");
  }
  return error;
}

}  // namespace pangolin::ctl
