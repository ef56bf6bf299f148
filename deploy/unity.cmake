# Compiles the sources of each target together. Most of a file's cost is in the Abseil, gRPC and
# GoogleTest headers, so a clean build takes less than half the time. The price is that two files
# of one target cannot each define the same private name.
set(CMAKE_UNITY_BUILD ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 16)

# Every file that protoc generates does define the same private names.
if(NOT PANGOLIN_ENGINE_ONLY)
  cmake_language(DEFER CALL set_target_properties pangolin_proto pangolin_peer_proto
                 PROPERTIES UNITY_BUILD OFF)
endif()
