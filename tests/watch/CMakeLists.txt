pangolin_test(watch_test
  SOURCES feed_order_test.cc history_damage_test.cc history_test.cc range_test.cc watch_test.cc
          writers_test.cc
  DEPS pangolin_test_support)
