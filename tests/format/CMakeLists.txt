find_program(ZSTD zstd REQUIRED)

foreach(pool v1-full.pool v1-grown.pool v1-objects.pool v1-store.pool
             v2-grown.pool v2-history.pool v2-loans.pool v2-member.pool v2-objects.pool
             v2-store.pool)
  set(packed ${CMAKE_CURRENT_SOURCE_DIR}/${pool}.zst)
  add_custom_command(OUTPUT ${pool} DEPENDS ${packed} COMMAND ${ZSTD} -qdf ${packed} -o ${pool})
  list(APPEND pools ${pool})
endforeach()

pangolin_test(format_test SOURCES format_test.cc upgrade_test.cc ${pools} DEPS pangolin_test_support)
target_compile_definitions(format_test PRIVATE PANGOLIN_FIXTURES="${CMAKE_CURRENT_BINARY_DIR}")

add_executable(make_fixtures EXCLUDE_FROM_ALL make_fixtures.cc)
target_link_libraries(make_fixtures PRIVATE pangolin_test_support)
pangolin_target(make_fixtures)
