#include "server/daemon/calls/credentials.h"

#include <algorithm>
#include <mutex>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include <absl/strings/ascii.h>
#include <grpc/grpc.h>
#include <grpc/grpc_security.h>

#include "engine/base/status.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/dialer.h"
#include "server/daemon/net/client_name.h"

namespace pangolin::server {
namespace {

constexpr const char* kTokenHeader = "authorization";

std::string_view ViewOf(const grpc_slice& slice) {
  return {reinterpret_cast<const char*>(GRPC_SLICE_START_PTR(slice)), GRPC_SLICE_LENGTH(slice)};
}

std::string_view FindHeader(std::span<const grpc_metadata> headers, std::string_view name) {
  for (const grpc_metadata& header : headers) {
    if (ViewOf(header.key) == name) return ViewOf(header.value);
  }
  return {};
}

absl::Status CheckHeaders(ServerState& state, std::span<const grpc_metadata> headers,
                          ClientNamer client) {
  Caller caller(state.access.tokens(), FindHeader(headers, kTokenHeader));
  const std::optional<Rpc> rpc = FindRpc(FindHeader(headers, ":path"));
  if (!rpc) {
    PGL_RETURN_IF_ERROR(caller.Check(Role::kRead, "any call"));
    // Tools try newer services first, and fall back only on this code.
    return absl::UnimplementedError("the server has no such method");
  }
  absl::Status status = caller.Check(RuleOf(*rpc).role, RuleOf(*rpc).name());
  if (!status.ok()) {
    state.telemetry.RefuseCaller(*rpc, status, client);
    state.telemetry.shared_requests().Count(*rpc, ToGrpcCode(status.code()));
  }
  return status;
}

// It uses gRPC's C interface. The C++ one cannot check headers on a plain connection, copies them
// all into a map for each call, and changes certificates only by polling their files.
class Credentials final : public grpc::ServerCredentials {
 public:
  Credentials(ServerState& state, bool tls) : state_(state) {
    core_ = tls ? MakeTls() : grpc_insecure_server_credentials_create();
    if (state.access.tokens().table() != nullptr) {
      grpc_server_credentials_set_auth_metadata_processor(core_,
                                                          {.process = OnCall, .state = &state});
    }
  }
  Credentials(const Credentials&) = delete;
  Credentials& operator=(const Credentials&) = delete;
  ~Credentials() override { grpc_server_credentials_release(core_); }

  void SetAuthMetadataProcessor(
      const std::shared_ptr<grpc::AuthMetadataProcessor>& /*processor*/) override {
    PGL_CHECK(!"a second check would replace that of the tokens");
  }

 private:
  int AddPortToServer(const std::string& name, grpc_server* server) override {
    return grpc_server_add_http2_port(server, name.c_str(), core_);
  }

  grpc_server_credentials* MakeTls() {
    const auto clients = state_.options.access.tls_client_ca.empty()
                             ? GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE
                             : GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY;
    return grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(clients, OnHandshake,
                                                                        this));
  }

  static grpc_ssl_certificate_config_reload_status OnHandshake(
      void* state, grpc_ssl_server_certificate_config** config) {
    auto& self = *static_cast<Credentials*>(state);
    const std::scoped_lock lock(self.mutex_);
    const std::shared_ptr<const Certificates> files = self.state_.access.certificates();
    if (std::exchange(self.in_use_, files) == files) {
      return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
    }
    const grpc_ssl_pem_key_cert_pair pair{.private_key = files->key.c_str(),
                                          .cert_chain = files->chain.c_str()};
    // gRPC aborts here without authorities, even if it never asks a client for a certificate.
    const std::string& authorities =
        files->client_authorities.empty() ? files->chain : files->client_authorities;
    *config = grpc_ssl_server_certificate_config_create(authorities.c_str(), &pair, 1);
    return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW;
  }

  static void OnCall(void* state, grpc_auth_context* /*connection*/, const grpc_metadata* headers,
                     size_t count, grpc_process_auth_metadata_done_cb done, void* call) {
    const grpc::Status status =
        ToGrpcStatus(CheckHeaders(*static_cast<ServerState*>(state), {headers, count},
                                  [call] { return NameOfUncheckedClient(call); }));
    done(call, nullptr, 0, nullptr, 0, static_cast<grpc_status_code>(status.error_code()),
         status.error_message().c_str());
  }

  ServerState& state_;
  grpc_server_credentials* core_ = nullptr;
  std::mutex mutex_;
  std::shared_ptr<const Certificates> in_use_;
};

}  // namespace

std::shared_ptr<grpc::ServerCredentials> MakeCredentials(ServerState& state, bool tls) {
  return std::make_shared<Credentials>(state, tls);
}

Caller CallerOf(const grpc::ServerContext& context, const Tokens& tokens) {
  if (tokens.table() == nullptr) return {tokens, {}};
  const absl::string_view header = HeaderOf(context, kTokenHeader);
  return {tokens, {header.data(), header.size()}};
}

void PassHeadersOn(const grpc::ServerContext& from, grpc::ClientContext& to) {
  for (const char* name : {kTokenHeader, kSenderHeader}) {
    const absl::string_view value = HeaderOf(from, name);
    // gRPC aborts rather than send any other character.
    if (!value.empty() && std::ranges::all_of(value, absl::ascii_isprint)) {
      to.AddMetadata(name, std::string(value));
    }
  }
  to.AddMetadata(kDirectHeader, "1");
  to.set_deadline(from.raw_deadline());
}

absl::string_view HeaderOf(const grpc::ServerContext& context, const char* name) {
  const auto [first, end] = context.client_metadata().equal_range(name);
  if (first == end) return {};
  return {first->second.data(), first->second.size()};
}

}  // namespace pangolin::server
