find_package(GTest CONFIG REQUIRED)

add_subdirectory(media)
add_subdirectory(engine)
if(NOT PANGOLIN_ENGINE_ONLY)
  add_subdirectory(bench)
  add_subdirectory(client)
  add_subdirectory(e2e)
endif()
