pangolin_library(pangolin_fuzz_targets SOURCES forgery.cc targets.cc DEPS pangolin_test_support)
pangolin_test(fuzz_test SOURCES fuzz_test.cc DEPS pangolin_fuzz_targets)

# These link only in the build that tests/fuzz/run makes, with clang.
foreach(target Image Log Store)
  string(TOLOWER fuzz_${target} name)
  add_executable(${name} EXCLUDE_FROM_ALL fuzzer_main.cc)
  target_compile_definitions(${name} PRIVATE PANGOLIN_FUZZ_TARGET=Fuzz${target})
  target_link_libraries(${name} PRIVATE pangolin_fuzz_targets)
  target_link_options(${name} PRIVATE -fsanitize=fuzzer)
  pangolin_target(${name})
endforeach()
