add_executable(store_bench store_bench.cc)
target_link_libraries(store_bench PRIVATE
  pangolin_engine absl::flags absl::flags_parse absl::random_distributions)
pangolin_target(store_bench)

# Only for a moment, to see that each work runs and gets the right answers.
add_test(NAME store_bench COMMAND store_bench --keys=2000 --inserts=1000 --seconds=0.01
  get/1/1 get/64/2 overwrite/1/2 zipf_get/1/1 zipf_overwrite/64/2 scan/64/1 insert/1/2
  expiring/64/1)
