find_package(CLI11 CONFIG REQUIRED)
find_package(nlohmann_json CONFIG REQUIRED)
find_package(OpenSSL REQUIRED COMPONENTS Crypto)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)

pangolin_library(pangolin_client
  SOURCES access.cc address.cc client.cc dispatcher.cc errors.cc range_calls.cc
          route/primary_finder.cc route/search.cc route/sole_server.cc transport.cc txn_caller.cc
          watch.cc wire.cc
  DEPS absl::any_invocable absl::cord absl::statusor absl::str_format absl::synchronization
       Threads::Threads)
# PangolinConfig.cmake defines Pangolin::wire.
target_link_libraries(pangolin_client PUBLIC
  $<BUILD_INTERFACE:pangolin_proto> $<BUILD_INTERFACE:OpenSSL::Crypto>
  $<INSTALL_INTERFACE:Pangolin::wire>)
target_compile_features(pangolin_client PUBLIC cxx_std_20)
target_include_directories(pangolin_client PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
set_target_properties(pangolin_client PROPERTIES EXPORT_NAME client)

pangolin_library(pangolin_load
  SOURCES load/driver.cc load/workload.cc
  DEPS pangolin_client absl::random_distributions)

add_executable(pangolinctl
  ctl/admin_client.cc ctl/admin_commands.cc ctl/backup_command.cc ctl/backup_file.cc
  ctl/bench_command.cc ctl/cluster/commands.cc ctl/cluster/report.cc ctl/cluster/verbs.cc
  ctl/command_line.cc ctl/console.cc ctl/credentials.cc ctl/entry_lines.cc ctl/import_command.cc
  ctl/json.cc ctl/kv_commands.cc ctl/line_reader.cc ctl/main.cc ctl/options.cc ctl/report.cc
  ctl/servers.cc ctl/text.cc ctl/watch_command.cc)
target_link_libraries(pangolinctl
  PRIVATE pangolin_common pangolin_load absl::cleanup absl::time CLI11::CLI11
          nlohmann_json::nlohmann_json PkgConfig::ISAL)
pangolin_target(pangolinctl)
pangolin_cold_target(pangolinctl)
target_compile_definitions(pangolinctl PRIVATE PANGOLIN_VERSION="${PROJECT_VERSION}")

# The .pc file finds the prefix from its own place, so that `cmake --install --prefix` works.
file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(pangolin-client.pc.in pangolin-client.pc @ONLY)

install(TARGETS pangolinctl pangolin_proto COMPONENT client)
install(TARGETS pangolin_client EXPORT PangolinClientTargets COMPONENT client)
install(EXPORT PangolinClientTargets NAMESPACE Pangolin::
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/Pangolin COMPONENT client)
install(DIRECTORY include/pangolin TYPE INCLUDE COMPONENT client)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/pangolin-client.pc
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT client)
install(FILES ctl/pangolinctl.bash RENAME pangolinctl
        DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions COMPONENT client)
