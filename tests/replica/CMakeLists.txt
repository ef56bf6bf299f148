pangolin_test(replica_test
  SOURCES limits_test.cc log_test.cc mending_test.cc
  DEPS pangolin_test_support)
