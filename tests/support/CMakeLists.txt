pangolin_library(pangolin_test_support
  SOURCES raw_pool.cc store_model.cc
  DEPS pangolin_engine pangolin_simulated_media GTest::gtest)
