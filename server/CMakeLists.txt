find_package(CLI11 CONFIG REQUIRED)
find_package(nlohmann_json CONFIG REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(prometheus-cpp CONFIG REQUIRED)
find_package(spdlog CONFIG REQUIRED)
find_package(tomlplusplus CONFIG REQUIRED)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)

pangolin_library(pangolin_server_common
  SOURCES common/command_line.cc common/describe.cc common/program.cc common/settings.cc
          common/stores.cc
  DEPS pangolin_base pangolin_common pangolin_engine CLI11::CLI11 absl::synchronization absl::time)
target_compile_definitions(pangolin_server_common PUBLIC PANGOLIN_VERSION="${PROJECT_VERSION}")
pangolin_cold_target(pangolin_server_common)

# These two know nothing of gRPC, whose headers are slow to compile and to lint.
pangolin_library(pangolind_config
  SOURCES daemon/config/address.cc daemon/config/cluster_settings.cc daemon/config/config_file.cc
          daemon/config/layers.cc
          daemon/config/process_limits.cc daemon/config/table.cc daemon/config/threads.cc
  DEPS pangolin_server_common tomlplusplus::tomlplusplus)
pangolin_cold_target(pangolind_config)

pangolin_library(pangolind_support
  SOURCES daemon/access/access.cc daemon/access/certificates.cc daemon/access/outgoing.cc
          daemon/access/tokens.cc
          daemon/calls/senders.cc daemon/metrics/metrics.cc daemon/metrics/metrics_server.cc
          daemon/monitor/last_words.cc daemon/monitor/log.cc daemon/monitor/log_queue.cc
          daemon/monitor/log_writer.cc daemon/monitor/telemetry.cc daemon/net/connection_set.cc
          daemon/net/listener.cc
  DEPS pangolind_config absl::flat_hash_map nlohmann_json::nlohmann_json OpenSSL::SSL
       prometheus-cpp::pull spdlog::spdlog)
# For SHA256_Init, which tokens.cc prefers to its successors.
target_compile_definitions(pangolind_support PRIVATE OPENSSL_API_COMPAT=10101)

# The logic of a cluster's node, which the simulator runs too.
pangolin_library(pangolind_replication
  SOURCES daemon/replication/follower.cc daemon/replication/link.cc daemon/replication/machine.cc
          daemon/replication/primary.cc daemon/replication/register.cc
          daemon/replication/roster.cc daemon/replication/self.cc
  DEPS pangolin_peer_proto absl::statusor)

pangolin_library(pangolind_cluster
  SOURCES daemon/cluster/cluster.cc daemon/cluster/comparer.cc daemon/cluster/dialer.cc
          daemon/cluster/etcd_client.cc daemon/cluster/exchange.cc daemon/cluster/keeper.cc
          daemon/cluster/messages.cc daemon/cluster/node.cc daemon/cluster/source.cc
          daemon/cluster/status.cc daemon/cluster/tenure.cc
  DEPS pangolind_replication pangolind_support pangolin_proto absl::btree PkgConfig::ISAL)
pangolin_cold_target(pangolind_cluster)
set_target_properties(pangolind_cluster PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)

add_executable(pangolind
  daemon/admin/admin_messages.cc
  daemon/admin/admin_service.cc
  daemon/admin/backup_call.cc
  daemon/admin/cluster_service.cc
  daemon/admin/health_service.cc
  daemon/admin/peer_service.cc
  daemon/admin/reflection_service.cc
  daemon/admin/sync_service.cc
  daemon/calls/credentials.cc
  daemon/calls/errors.cc
  daemon/kv/detour.cc
  daemon/kv/kv_call.cc
  daemon/kv/kv_call_cluster.cc
  daemon/kv/kv_service.cc
  daemon/kv/kv_threads.cc
  daemon/kv/range_call.cc
  daemon/kv/scan_pages.cc
  daemon/kv/task.cc
  daemon/kv/task_queue.cc
  daemon/kv/watch_call.cc
  daemon/kv/wire.cc
  daemon/kv/worker.cc
  daemon/main.cc
  daemon/monitor/library_log.cc
  daemon/net/client_name.cc
  daemon/net/steady_waits.cc
  daemon/rpc_server.cc
  daemon/serve.cc)
target_link_libraries(pangolind PRIVATE pangolind_cluster pangolin_proto pangolin_health_proto
                                        pangolin_reflection_proto absl::flat_hash_set
                                        PkgConfig::ISAL PkgConfig::SYSTEMD ${CMAKE_DL_LIBS})
pangolin_target(pangolind)
# One batch, so that gRPC's headers are parsed once.
set_target_properties(pangolind PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
install(TARGETS pangolind)

add_subdirectory(pool_tool)
