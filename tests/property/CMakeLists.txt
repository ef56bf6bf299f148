find_package(rapidcheck CONFIG REQUIRED)

pangolin_test(property_test SOURCES property_test.cc DEPS pangolin_test_support rapidcheck)
