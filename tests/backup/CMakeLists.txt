pangolin_test(backup_test
  SOURCES busy_store_test.cc file_test.cc lost_data_test.cc moment_test.cc restore_test.cc
    room_test.cc spill_test.cc
  DEPS pangolin_test_support)
target_compile_definitions(backup_test PRIVATE PANGOLIN_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}")
set_tests_properties(backup_test PROPERTIES ENVIRONMENT PMEM_IS_PMEM_FORCE=1)
