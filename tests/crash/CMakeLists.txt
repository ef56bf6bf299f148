pangolin_test(crash_test
  SOURCES checkpoint_workloads.cc crash_test.cc growth_workload.cc harm.cc history_workloads.cc
          life.cc model.cc object_workloads.cc disk_workloads.cc races_test.cc requests.cc scheduler.cc
          store_workloads.cc trial.cc
  DEPS pangolin_test_support)
# See scheduler.h.
target_link_options(crash_test PRIVATE
  LINKER:--wrap=pthread_mutex_lock,--wrap=sched_yield,--wrap=syscall)
# Only these have threads that share a pool.
if(PANGOLIN_SANITIZE MATCHES thread)
  set_tests_properties(crash_test PROPERTIES
    ENVIRONMENT "GTEST_FILTER=Simulator.*:*/Lanes:*/Beside*:*/Growth:*/*Writers:*/Races.*")
endif()
