# For the programs, and not installed. The installed libraries take only standard_streams.h, which
# needs no linking.
find_package(CLI11 CONFIG REQUIRED)

pangolin_library(pangolin_common
  SOURCES text_decoder.cc text_file.cc token_line.cc units.cc
  DEPS absl::cleanup absl::statusor absl::str_format absl::strings absl::time CLI11::CLI11)
pangolin_cold_target(pangolin_common)
