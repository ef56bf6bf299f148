pangolin_test(engine_test
  SOURCES cache_test.cc capacity_test.cc expiry_test.cc fairness_test.cc group_test.cc
          library_test.cc open_test.cc parallel_test.cc store_test.cc transaction_test.cc
  DEPS pangolin_test_support)

pangolin_test(damage_test
  SOURCES audit_test.cc loss_test.cc rebuild_test.cc repair_test.cc
          unreadable_test.cc
  DEPS pangolin_test_support)

pangolin_test(growth_test
  SOURCES grown_zones_test.cc growth_test.cc
  DEPS pangolin_test_support)

# A sanitized library cannot be linked by a project that does not know of it.
if(NOT PANGOLIN_SANITIZE)
  add_test(NAME library_example
           COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/library-example ${PROJECT_BINARY_DIR})
endif()

pangolin_test(device_test
  SOURCES checkpoint_test.cc device_test.cc free_chunks_test.cc loan_test.cc read_ahead_test.cc
  DEPS pangolin_test_support)
