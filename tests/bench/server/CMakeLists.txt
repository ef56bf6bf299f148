add_executable(idle_server idle_server.cc)
target_link_libraries(idle_server PRIVATE pangolin_client)
pangolin_target(idle_server)

add_executable(etcd_bench etcd_bench.cc)
target_link_libraries(etcd_bench PRIVATE pangolin_load absl::flags absl::flags_parse)
pangolin_target(etcd_bench)

add_executable(insert_bench insert_bench.cc)
target_link_libraries(insert_bench PRIVATE pangolin_load absl::flags absl::flags_parse absl::time)
pangolin_target(insert_bench)
pangolin_cold_target(insert_bench)

add_executable(watch_bench watch_bench.cc)
target_link_libraries(watch_bench PRIVATE pangolin_client absl::flags absl::flags_parse)
pangolin_target(watch_bench)
pangolin_cold_target(watch_bench)
