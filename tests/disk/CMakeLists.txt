# These tests need root, so CTest does not know them: tests/disk/run installs FUSE and runs them.
pkg_check_modules(FUSE QUIET IMPORTED_TARGET fuse3)
if(FUSE_FOUND)
  add_executable(mock_disk mock_disk.cc)
  target_link_libraries(mock_disk PRIVATE PkgConfig::FUSE Threads::Threads)
  target_compile_definitions(mock_disk PRIVATE FUSE_USE_VERSION=31)
  pangolin_target(mock_disk)
endif()
