pangolin_test(client_mock_test SOURCES access_test.cc mock_server.cc mock_test.cc
              DEPS pangolin_client)

pangolin_test(client_failover_test SOURCES failover_test.cc mock_cluster.cc search_test.cc
              DEPS pangolin_client)

pangolin_test(client_load_test SOURCES load_test.cc DEPS pangolin_load)

pangolin_test(client_daemon_test SOURCES daemon_test.cc DEPS pangolin_client)
target_compile_definitions(client_daemon_test PRIVATE PANGOLIND="$<TARGET_FILE:pangolind>")
add_dependencies(client_daemon_test pangolind)

# These run on the end-to-end tests' harness, so they need its Python and its environment.
find_program(PANGOLIN_PYTHON python3 HINTS /usr/bin REQUIRED)
set(environment PANGOLIN_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY} GRPC_PROTO_DIR=${GRPC_PROTO_DIR}
                PANGOLIN_SANITIZE=${PANGOLIN_SANITIZE} PYTHONDONTWRITEBYTECODE=1)
add_test(NAME client_programs COMMAND ${PANGOLIN_PYTHON} -m pytest ${CMAKE_CURRENT_SOURCE_DIR})
set_tests_properties(client_programs PROPERTIES ENVIRONMENT "${environment}" LABELS e2e TIMEOUT 900)
