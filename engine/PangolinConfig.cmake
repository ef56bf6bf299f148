# find_package(Pangolin) gives the target Pangolin::engine.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
find_dependency(absl CONFIG)
find_dependency(PkgConfig)
pkg_check_modules(ISAL REQUIRED QUIET IMPORTED_TARGET libisal)
pkg_check_modules(PMEM REQUIRED QUIET IMPORTED_TARGET libpmem libpmem2)
include(${CMAKE_CURRENT_LIST_DIR}/PangolinTargets.cmake)
