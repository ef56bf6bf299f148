add_executable(pangolin-pool check.cc info.cc main.cc restore.cc salvage.cc)
target_link_libraries(pangolin-pool PRIVATE pangolin_server_common absl::cleanup)
pangolin_target(pangolin-pool)
install(TARGETS pangolin-pool)
