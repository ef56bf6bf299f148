pangolin_test(engine_test
  SOURCES capacity_test.cc library_test.cc open_test.cc store_test.cc transaction_test.cc
  DEPS pangolin_test_support)

pangolin_test(damage_test
  SOURCES loss_test.cc repair_test.cc
  DEPS pangolin_test_support)
