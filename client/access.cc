#include "client/access.h"

#include <algorithm>
#include <memory>

#include <absl/strings/ascii.h>
#include <absl/strings/str_format.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include "client/address.h"
#include "common/token.h"

namespace pangolin::client {
namespace {

using Certificate = std::unique_ptr<X509, decltype(&X509_free)>;
using PrivateKey = std::unique_ptr<EVP_PKEY, decltype(&EVP_PKEY_free)>;

template <typename Object>
Object* ReadPem(const std::string& pem, Object* (*read)(BIO*, Object**, pem_password_cb*, void*)) {
  const std::unique_ptr<BIO, decltype(&BIO_free)> text(BIO_new_mem_buf(pem.c_str(), -1), BIO_free);
  // Without a callback, OpenSSL would ask the terminal for a passphrase.
  Object* object = read(
      text.get(), nullptr, [](char*, int, int, void*) { return -1; }, nullptr);
  // An error left on this thread would be taken for that of its next TLS call.
  ERR_clear_error();
  return object;
}

Certificate ReadCertificate(const std::string& pem) {
  return {ReadPem(pem, PEM_read_bio_X509_AUX), X509_free};
}

absl::Status Mistake(std::string_view name, std::string_view what) {
  return absl::InvalidArgumentError(absl::StrFormat("%s %s", name, what));
}

}  // namespace

absl::Status CheckToken(std::string_view token, std::string_view name) {
  if (token.size() > kMaxTokenBytes) return Mistake(name, "is too long for a token: over 4 KiB");
  if (std::ranges::all_of(token, absl::ascii_isgraph)) return absl::OkStatus();
  return Mistake(name, "is not a token: that is one word of printable ASCII, with no spaces");
}

absl::Status CheckCertificates(const std::string& pem, std::string_view name) {
  if (ReadCertificate(pem) != nullptr) return absl::OkStatus();
  return Mistake(name, "holds no certificate in PEM form (-----BEGIN CERTIFICATE-----)");
}

absl::Status CheckIdentity(const std::string& cert_pem, std::string_view cert_name,
                           const std::string& key_pem, std::string_view key_name) {
  const Certificate certificate = ReadCertificate(cert_pem);
  if (certificate == nullptr) return CheckCertificates(cert_pem, cert_name);
  const PrivateKey key(ReadPem(key_pem, PEM_read_bio_PrivateKey), EVP_PKEY_free);
  if (key == nullptr) {
    return Mistake(key_name, key_pem.find("ENCRYPTED") == std::string::npos
                                 ? "holds no private key in PEM form"
                                 : "needs a passphrase; decrypt it with 'openssl pkey'");
  }
  if (X509_check_private_key(certificate.get(), key.get()) != 1) {
    ERR_clear_error();
    return Mistake(key_name, absl::StrFormat("is not the key of %s", cert_name));
  }
  if (X509_cmp_current_time(X509_get0_notAfter(certificate.get())) < 0) {
    return Mistake(cert_name, "has expired; get a new certificate");
  }
  return absl::OkStatus();
}

bool ExposesToken(const Options& options) {
  return !options.token.empty() && !options.tls && !options.allow_token_in_clear &&
         !std::ranges::all_of(SplitAddresses(options.address), IsLocal);
}

absl::Status CheckAccess(const Options& options) {
  if (ExposesToken(options)) {
    return absl::InvalidArgumentError(absl::StrFormat(
        "the token would go to %s unencrypted; set tls, or allow_token_in_clear", options.address));
  }
  absl::Status status = CheckToken(options.token, "Options::token");
  if (!options.tls) return status;
  const TlsOptions& tls = *options.tls;
  if (!tls.ca_pem.empty()) status.Update(CheckCertificates(tls.ca_pem, "ca_pem"));
  if (!tls.cert_pem.empty() || !tls.key_pem.empty()) {
    status.Update(CheckIdentity(tls.cert_pem, "cert_pem", tls.key_pem, "key_pem"));
  }
  return status;
}

}  // namespace pangolin::client
