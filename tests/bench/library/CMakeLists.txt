pkg_check_modules(PMEMOBJ REQUIRED IMPORTED_TARGET libpmemobj libpmem)

pangolin_test(structures_test
  SOURCES structures_test.cc
  DEPS pangolin_engine PkgConfig::PMEMOBJ absl::flat_hash_map absl::flat_hash_set)

# Figures taken under a sanitizer mean nothing.
if(NOT PANGOLIN_SANITIZE)
  find_package(benchmark CONFIG REQUIRED)
  pkg_check_modules(BARE_ISAL REQUIRED IMPORTED_TARGET libisal)
  add_executable(library_bench main.cc structure_cases.cc transaction_cases.cc upkeep_cases.cc)
  target_link_libraries(library_bench PRIVATE
    pangolin_engine PkgConfig::PMEMOBJ PkgConfig::BARE_ISAL benchmark::benchmark
    absl::flags absl::flags_parse absl::flat_hash_map absl::flat_hash_set)
  pangolin_target(library_bench)
endif()
