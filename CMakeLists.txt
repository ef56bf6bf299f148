cmake_minimum_required(VERSION 3.25)
project(Pangolin VERSION 0.3.0 LANGUAGES C CXX)

option(BUILD_TESTING "Build the tests" ON)
option(PANGOLIN_ENGINE_ONLY "Leave out everything that needs gRPC" OFF)
option(PANGOLIN_WERROR "Treat compiler warnings as errors" OFF)
set(PANGOLIN_SANITIZE "" CACHE STRING "Value for -fsanitize=, such as address,undefined or thread")

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

include(GNUInstallDirs)

# Whoever builds without the tests builds once, from clean.
if(NOT BUILD_TESTING AND NOT DEFINED CMAKE_UNITY_BUILD)
  include(deploy/unity.cmake)
endif()

if(PANGOLIN_SANITIZE)
  add_compile_options(-fsanitize=${PANGOLIN_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${PANGOLIN_SANITIZE})
endif()

# Gives a target the project's warnings and include paths.
function(pangolin_target name)
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wshadow -Wno-missing-field-initializers
                                         $<$<BOOL:${PANGOLIN_WERROR}>:-Werror>)
  # A failed check names its file, which should not tell where the package was built.
  target_compile_options(${name} PRIVATE -fmacro-prefix-map=${PROJECT_SOURCE_DIR}/=)
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR})
endfunction()

# For code that no request runs. Its option parsers and test macros take twice as long to compile
# at full optimisation.
function(pangolin_cold_target name)
  target_compile_options(${name} PRIVATE $<$<CONFIG:Release>:-O1>)
endfunction()

# pangolin_library(NAME SOURCES file... DEPS target...)
function(pangolin_library name)
  cmake_parse_arguments(ARG "" "" "SOURCES;DEPS" ${ARGN})
  add_library(${name} STATIC ${ARG_SOURCES})
  target_link_libraries(${name} PUBLIC ${ARG_DEPS})
  pangolin_target(${name})
endfunction()

# pangolin_test(NAME SOURCES file... DEPS target...): one GoogleTest program, one CTest entry.
function(pangolin_test name)
  cmake_parse_arguments(ARG "" "" "SOURCES;DEPS" ${ARGN})
  add_executable(${name} ${ARG_SOURCES})
  target_link_libraries(${name} PRIVATE ${ARG_DEPS} GTest::gmock GTest::gtest_main)
  pangolin_target(${name})
  pangolin_cold_target(${name})
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES TIMEOUT 900)
endfunction()

find_package(Threads REQUIRED)
find_package(absl CONFIG REQUIRED)
find_package(PkgConfig REQUIRED)

add_subdirectory(engine)
if(NOT PANGOLIN_ENGINE_ONLY)
  add_subdirectory(common)
  add_subdirectory(proto)
  add_subdirectory(client)
  add_subdirectory(server)
  add_subdirectory(deploy)
endif()
if(BUILD_TESTING)
  enable_testing()
  add_subdirectory(tests)
endif()
