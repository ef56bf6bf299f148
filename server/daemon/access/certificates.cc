#include "server/daemon/access/certificates.h"

#include <algorithm>
#include <ctime>
#include <memory>

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include "common/text_file.h"
#include "engine/base/status.h"

namespace pangolin::server {
namespace {

template <auto Free>
struct FreeWith {
  void operator()(auto* object) const { Free(object); }
};
using Bio = std::unique_ptr<BIO, FreeWith<BIO_free>>;
using Certificate = std::unique_ptr<X509, FreeWith<X509_free>>;
using PrivateKey = std::unique_ptr<EVP_PKEY, FreeWith<EVP_PKEY_free>>;
using SslContext = std::unique_ptr<SSL_CTX, FreeWith<SSL_CTX_free>>;

Bio ReaderOf(const std::string& pem) {
  return Bio(BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())));
}

// Keeps OpenSSL from asking at the terminal.
int NoPassphrase(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*state*/) { return -1; }

std::string TakeOpenSslError() {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  return reason == nullptr ? "unknown error" : reason;
}

absl::StatusOr<std::vector<Certificate>> ParseCertificates(const std::string& path,
                                                           const std::string& pem) {
  const Bio reader = ReaderOf(pem);
  std::vector<Certificate> found;
  while (X509* next = PEM_read_bio_X509(reader.get(), nullptr, NoPassphrase, nullptr)) {
    found.emplace_back(next);
  }
  const bool at_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
  const std::string error = TakeOpenSslError();
  if (!at_end) {
    return absl::InvalidArgumentError(absl::StrCat(path, " has a damaged certificate: ", error));
  }
  if (found.empty()) {
    return absl::InvalidArgumentError(absl::StrCat(path, " has no certificate in PEM form"));
  }
  return found;
}

absl::StatusOr<PrivateKey> ParseKey(const std::string& path, const std::string& pem) {
  PrivateKey key(PEM_read_bio_PrivateKey(ReaderOf(pem).get(), nullptr, NoPassphrase, nullptr));
  ERR_clear_error();
  if (key != nullptr) return key;
  return absl::InvalidArgumentError(absl::StrCat(
      path, absl::StrContains(pem, "ENCRYPTED") ? " has a passphrase: openssl pkey removes it"
                                                : " has no private key in PEM form"));
}

// Does what gRPC will, which also applies the system's rules on the strength of keys.
absl::Status TryOut(const AccessOptions& options, const std::vector<Certificate>& chain,
                    EVP_PKEY& key) {
  if (X509_check_private_key(chain.front().get(), &key) != 1) {
    ERR_clear_error();
    return absl::InvalidArgumentError(absl::StrCat(
        options.tls_key, " is not the key of the first certificate in ", options.tls_cert));
  }
  const SslContext context(SSL_CTX_new(TLS_server_method()));
  bool usable = SSL_CTX_use_certificate(context.get(), chain.front().get()) == 1;
  for (size_t i = 1; usable && i < chain.size(); ++i) {
    usable = SSL_CTX_add1_chain_cert(context.get(), chain[i].get()) == 1;
  }
  if (usable) return absl::OkStatus();
  return absl::InvalidArgumentError(
      absl::StrCat(options.tls_cert, " cannot be used: ", TakeOpenSslError()));
}

absl::Time ExpiryOf(const Certificate& certificate) {
  std::tm time{};
  (void)ASN1_TIME_to_tm(X509_get0_notAfter(certificate.get()), &time);
  return absl::FromTM(time, absl::UTCTimeZone());
}

// One that has passed is no error: the clock may be what is wrong, and a unix socket still serves.
absl::Time FirstExpiry(const std::string& path, const std::vector<Certificate>& certificates,
                       std::vector<std::string>& warnings) {
  constexpr absl::Duration kNotice = absl::Hours(14 * 24);  // as in the alert
  const absl::Time expiry = ExpiryOf(*std::ranges::min_element(certificates, {}, ExpiryOf));
  if (expiry < absl::Now() + kNotice) {
    warnings.push_back(absl::StrCat(path, expiry < absl::Now() ? " expired at " : " expires at ",
                                    absl::FormatTime(expiry, absl::UTCTimeZone())));
  }
  return expiry;
}

}  // namespace

absl::StatusOr<std::string> ReadAuthorities(const std::string& path, absl::Time& expiry,
                                            std::vector<std::string>& warnings) {
  PGL_ASSIGN_OR_RETURN(std::string text, ReadTextFile(path));
  PGL_ASSIGN_OR_RETURN(const auto authorities, ParseCertificates(path, text));
  expiry = std::min(expiry, FirstExpiry(path, authorities, warnings));
  return text;
}

absl::StatusOr<Certificates> Certificates::Read(const AccessOptions& options,
                                                std::vector<std::string>& warnings) {
  Certificates files;
  PGL_ASSIGN_OR_RETURN(files.chain, ReadTextFile(options.tls_cert));
  PGL_ASSIGN_OR_RETURN(files.key, ReadTextFile(options.tls_key));
  PGL_ASSIGN_OR_RETURN(const auto chain, ParseCertificates(options.tls_cert, files.chain));
  PGL_ASSIGN_OR_RETURN(const PrivateKey key, ParseKey(options.tls_key, files.key));
  PGL_RETURN_IF_ERROR(TryOut(options, chain, *key));
  files.expiry = FirstExpiry(options.tls_cert, chain, warnings);
  if (!options.tls_client_ca.empty()) {
    PGL_ASSIGN_OR_RETURN(files.client_authorities,
                         ReadAuthorities(options.tls_client_ca, files.expiry, warnings));
  }
  return files;
}

}  // namespace pangolin::server
