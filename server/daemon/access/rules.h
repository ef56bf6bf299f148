// Every RPC that the daemon has, and the least role that may call it.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

namespace pangolin::server {

// Each may do all that those before it may. kNone is a caller with no valid token.
enum class Role : uint8_t { kNone, kRead, kWrite, kAdmin };
inline constexpr std::array kRoleNames = {"none", "read", "write", "admin"};

// In the order of kRules.
enum class Rpc : uint8_t {
  kPut,
  kGet,
  kDelete,
  kScan,
  kTxn,
  kPipeline,
  kWatch,
  kDeleteRange,
  kCount,
  kGetStatus,
  kScrub,
  kInjectFault,
  kListEvents,
  kListLostKeys,
  kAcceptLoss,
  kGrow,
  kBackup,
  kGetClusterStatus,
  kInit,
  kHandover,
  kRemove,
  kForcePrimary,
  kExchange,
  kCheck,
  kWatchHealth,
  kReflection,
};

struct Rule {
  std::string_view path;
  Role role;
  std::string_view alias = {};  // in metrics and the log, if another RPC had the name first

  [[nodiscard]] constexpr std::string_view name() const {
    return alias.empty() ? path.substr(path.rfind('/') + 1) : alias;
  }
};

// Nothing is open to kNone, not even health: gRPC buffers a request of any size before a handler
// sees it, so one open RPC would let anybody fill the daemon's memory.
inline constexpr std::array kRules = {
    Rule{"/pangolin.v1.Kv/Put", Role::kWrite},
    Rule{"/pangolin.v1.Kv/Get", Role::kRead},
    Rule{"/pangolin.v1.Kv/Delete", Role::kWrite},
    Rule{"/pangolin.v1.Kv/Scan", Role::kRead},
    // The puts and deletes in these two need kWrite.
    Rule{"/pangolin.v1.Kv/Txn", Role::kRead},
    Rule{"/pangolin.v1.Kv/Pipeline", Role::kRead},
    Rule{"/pangolin.v1.Kv/Watch", Role::kRead, "KvWatch"},
    Rule{"/pangolin.v1.Kv/DeleteRange", Role::kWrite},
    Rule{"/pangolin.v1.Kv/Count", Role::kRead},
    Rule{"/pangolin.v1.Admin/GetStatus", Role::kRead},
    Rule{"/pangolin.v1.Admin/Scrub", Role::kAdmin},
    Rule{"/pangolin.v1.Admin/InjectFault", Role::kAdmin},
    Rule{"/pangolin.v1.Admin/ListEvents", Role::kRead},
    Rule{"/pangolin.v1.Admin/ListLostKeys", Role::kRead},
    Rule{"/pangolin.v1.Admin/AcceptLoss", Role::kAdmin},
    Rule{"/pangolin.v1.Admin/Grow", Role::kAdmin},
    Rule{"/pangolin.v1.Admin/Backup", Role::kAdmin},
    Rule{"/pangolin.v1.Cluster/GetClusterStatus", Role::kRead},  // to verify needs kAdmin
    Rule{"/pangolin.v1.Cluster/Init", Role::kAdmin},
    Rule{"/pangolin.v1.Cluster/Handover", Role::kAdmin},
    Rule{"/pangolin.v1.Cluster/Remove", Role::kAdmin},
    Rule{"/pangolin.v1.Cluster/ForcePrimary", Role::kAdmin},
    Rule{"/pangolin.peer.Peer/Exchange", Role::kAdmin},
    Rule{"/grpc.health.v1.Health/Check", Role::kRead},
    Rule{"/grpc.health.v1.Health/Watch", Role::kRead},
    Rule{"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", Role::kRead},
};
static_assert(kRules.size() == static_cast<size_t>(Rpc::kReflection) + 1);

constexpr const Rule& RuleOf(Rpc rpc) { return kRules.at(static_cast<size_t>(rpc)); }

constexpr std::optional<Rpc> FindRpc(std::string_view path) {
  for (size_t i = 0; i < kRules.size(); ++i) {
    if (kRules.at(i).path == path) return static_cast<Rpc>(i);
  }
  return std::nullopt;
}

}  // namespace pangolin::server
