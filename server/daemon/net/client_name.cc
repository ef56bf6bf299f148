#include "server/daemon/net/client_name.h"

#include <dlfcn.h>

#include <absl/strings/match.h>
#include <absl/strings/str_replace.h>
#include <absl/strings/strip.h>
#include <grpc/grpc.h>
#include <grpc/support/alloc.h>

namespace pangolin::server {
namespace {

// gRPC gives a URI.
std::string NameOfPeer(absl::string_view peer) {
  if (absl::StartsWith(peer, "unix:")) return "a unix socket";
  if (!absl::ConsumePrefix(&peer, "ipv4:")) absl::ConsumePrefix(&peer, "ipv6:");
  return absl::StrReplaceAll(peer, {{"%5B", "["}, {"%5D", "]"}, {"%25", "%"}});
}

// gRPC has no public way from a check of headers to the call's peer, and a call that is let through
// to learn it has its whole request buffered first. In 1.51 the handle is an element of the call's
// array of filters, whose first element leads to the call. No other version is assumed to be so.
grpc_call* CallOfHandle(void* handle) {
  struct Element {
    const void* filter;
    void* channel_data;
    void* call_data;
  };
  using CallOfFirst = grpc_call* (*)(Element*);
  constexpr int kMaxFiltersBefore = 4;
  static const void* const first_filter =
      dlsym(RTLD_DEFAULT, "_ZN9grpc_core6Server16kServerTopFilterE");
  static const auto call_of_first = reinterpret_cast<CallOfFirst>(
      dlsym(RTLD_DEFAULT, "_Z26grpc_call_from_top_elementP17grpc_call_element"));
  if (absl::string_view(grpc_version_string()) != "29.0.0" || first_filter == nullptr ||
      call_of_first == nullptr) {
    return nullptr;
  }
  auto* element = static_cast<Element*>(handle);
  for (int i = 0; i <= kMaxFiltersBefore; ++i, --element) {
    if (element->filter == first_filter) return call_of_first(element);
  }
  return nullptr;
}

}  // namespace

std::string NameOfClient(const grpc::ServerContext& context) { return NameOfPeer(context.peer()); }

std::string NameOfUncheckedClient(void* handle) {
  grpc_call* call = CallOfHandle(handle);
  if (call == nullptr) return "an unknown address";
  char* peer = grpc_call_get_peer(call);
  std::string name = NameOfPeer(peer);
  gpr_free(peer);
  return name;
}

}  // namespace pangolin::server
