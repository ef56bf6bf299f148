pangolin_test(media_test
  SOURCES descriptor_test.cc fault_guard_test.cc media_contract_test.cc pool_file_test.cc
          simulated_media_test.cc
  DEPS pangolin_media pangolin_simulated_media)

add_subdirectory(../guest guest)
