# A project of its own, which knows Pangolin only as it is installed.
cmake_minimum_required(VERSION 3.25)
project(Consumer CXX)
find_package(Pangolin REQUIRED)

add_executable(uses_client uses_client.cc)
target_link_libraries(uses_client PRIVATE Pangolin::client)

add_executable(uses_engine uses_engine.cc)
target_link_libraries(uses_engine PRIVATE Pangolin::engine)
