find_package(CLI11 CONFIG REQUIRED)
find_package(spdlog CONFIG REQUIRED)

pangolin_library(pangolin_server_common
  SOURCES common/command_line.cc common/describe.cc common/settings.cc common/stores.cc
  DEPS pangolin_base pangolin_engine CLI11::CLI11 absl::synchronization absl::time)
target_compile_definitions(pangolin_server_common PRIVATE PANGOLIN_VERSION="${PROJECT_VERSION}")

add_executable(pangolind
  daemon/admin_service.cc
  daemon/errors.cc
  daemon/fault_log.cc
  daemon/kv_calls.cc
  daemon/listener.cc
  daemon/main.cc
  daemon/rpc_server.cc
  daemon/wire.cc
  daemon/worker.cc)
target_link_libraries(pangolind PRIVATE pangolin_server_common pangolin_proto pangolin_health_proto
                                        gRPC::grpc++_reflection spdlog::spdlog absl::flat_hash_set)
pangolin_target(pangolind)
install(TARGETS pangolind)

add_subdirectory(pool_tool)
