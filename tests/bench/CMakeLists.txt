add_subdirectory(library)

# Figures taken under a sanitizer mean nothing.
if(NOT PANGOLIN_SANITIZE)
  find_package(CLI11 CONFIG REQUIRED)

  # CTest runs it only for a moment, from tests/client, to see that it works.
  add_executable(client_bench client_bench.cc)
  target_link_libraries(client_bench PRIVATE pangolin_load CLI11::CLI11)
  pangolin_target(client_bench)

  add_subdirectory(disk)
  add_subdirectory(server)
  add_subdirectory(store)
endif()
