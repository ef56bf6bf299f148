pangolin_test(media_test
  SOURCES descriptor_test.cc disk_media_test.cc fault_guard_test.cc media_contract_test.cc pool_file_test.cc
          simulated_media_test.cc file_name_test.cc file_system_test.cc store_fence_test.cc
  DEPS pangolin_media pangolin_simulated_media)

pangolin_test(watchman_test SOURCES watchman_test.cc DEPS pangolin_pool)

add_subdirectory(../guest guest)
