add_executable(size_bench size_bench.cc)
target_link_libraries(size_bench PRIVATE pangolin_engine absl::flags absl::flags_parse)
pangolin_target(size_bench)
add_test(NAME size_bench COMMAND size_bench --gib=20 --directory=${CMAKE_CURRENT_BINARY_DIR})

# Nothing else needs the peers, so without them it is left out: see deploy/install-deps bench.
pkg_check_modules(DISK_PEERS IMPORTED_TARGET rocksdb lmdb)
if(DISK_PEERS_FOUND)
  add_executable(disk_bench disk_bench.cc engines.cc)
  target_link_libraries(disk_bench PRIVATE
    pangolin_engine absl::flags absl::flags_parse ${DISK_PEERS_LINK_LIBRARIES})
  pangolin_target(disk_bench)

  # Only for a moment, to see that each gets the right answers.
  foreach(engine pangolin rocksdb lmdb)
    add_test(NAME disk_bench_${engine} COMMAND disk_bench --engine=${engine} --keys=5000
      --seconds=0.05 --directory=${CMAKE_CURRENT_BINARY_DIR})
  endforeach()
endif()
