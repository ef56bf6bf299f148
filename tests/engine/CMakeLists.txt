pangolin_test(engine_test
  SOURCES store_test.cc transaction_test.cc
  DEPS pangolin_test_support)
