# These poison real memory, so CTest does not know them: tests/guest/run takes them into a guest.
pangolin_library(pangolin_real_poison SOURCES real_poison.cc DEPS pangolin_media)

add_executable(dax_test dax_growth_test.cc dax_test.cc)
target_link_libraries(dax_test
  PRIVATE pangolin_real_poison pangolin_test_support GTest::gmock GTest::gtest_main)
pangolin_target(dax_test)

add_executable(dax_poison dax_poison.cc)
target_link_libraries(dax_poison PRIVATE pangolin_real_poison)
pangolin_target(dax_poison)
