pangolin_library(pangolin_client
  SOURCES client.cc dispatcher.cc errors.cc transport.cc wire.cc
  DEPS pangolin_proto absl::any_invocable absl::cord absl::statusor absl::str_format
       absl::synchronization Threads::Threads)
target_include_directories(pangolin_client PUBLIC include)
