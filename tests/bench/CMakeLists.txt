find_package(CLI11 CONFIG REQUIRED)

# CTest runs it only for a moment, from tests/client, to see that it works.
add_executable(pipeline_bench pipeline_bench.cc)
target_link_libraries(pipeline_bench PRIVATE pangolin_client CLI11::CLI11)
pangolin_target(pipeline_bench)

add_subdirectory(library)
