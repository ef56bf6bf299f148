# Settings that every target of the project shares.

if(PANGOLIN_SANITIZE)
  add_compile_options(-fsanitize=${PANGOLIN_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${PANGOLIN_SANITIZE})
endif()

# Gives a target the project's warnings and include paths.
function(pangolin_target name)
  target_compile_options(${name} PRIVATE -Wall -Wextra -Wshadow -Wno-missing-field-initializers
                                         $<$<BOOL:${PANGOLIN_WERROR}>:-Werror>)
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR})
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
  add_test(NAME ${name} COMMAND ${name})
  set_tests_properties(${name} PROPERTIES TIMEOUT 900)
endfunction()
