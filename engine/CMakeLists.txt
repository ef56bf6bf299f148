# One target a layer. A layer links, and includes, only those above it in this file.
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)

add_library(pangolin_base INTERFACE)
target_include_directories(pangolin_base INTERFACE include)
target_link_libraries(pangolin_base INTERFACE absl::status absl::statusor absl::strings
                                              absl::str_format Threads::Threads)

add_subdirectory(media)
