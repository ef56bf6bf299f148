pangolin_test(control_groups_test SOURCES control_groups_test.cc DEPS pangolind_config)

# Debian installs gRPC and pytest for its own Python, which may not be the first on the PATH.
find_program(PANGOLIN_PYTHON python3 HINTS /usr/bin REQUIRED)

set(environment
    PANGOLIN_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY}
    PANGOLIN_SANITIZE=${PANGOLIN_SANITIZE}
    GRPC_PROTO_DIR=${GRPC_PROTO_DIR}
    PYTHONDONTWRITEBYTECODE=1)

# One CTest entry a file, so that they can run side by side.
file(GLOB test_files CONFIGURE_DEPENDS test_*.py)
foreach(test_file ${test_files})
  get_filename_component(name ${test_file} NAME_WE)
  string(REGEX REPLACE "^test_" "e2e_" name ${name})
  add_test(NAME ${name} COMMAND ${PANGOLIN_PYTHON} -m pytest ${test_file})
  set_tests_properties(${name} PROPERTIES ENVIRONMENT "${environment}" LABELS e2e TIMEOUT 900)
endforeach()
