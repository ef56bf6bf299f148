# The wire contract, compiled once for the server, the client and their tests.

# Debian ships no config package for Protobuf, only what CMake's own module finds.
find_package(Protobuf REQUIRED GLOBAL)
find_package(gRPC CONFIG REQUIRED GLOBAL)

set(generated_dir ${CMAKE_CURRENT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated_dir})

set(generated_files)
foreach(name kv admin)
  set(source ${CMAKE_CURRENT_SOURCE_DIR}/pangolin/v1/${name}.proto)
  set(stem ${generated_dir}/pangolin/v1/${name})
  set(outputs ${stem}.pb.h ${stem}.pb.cc ${stem}.grpc.pb.h ${stem}.grpc.pb.cc)
  add_custom_command(
    OUTPUT ${outputs}
    COMMAND protobuf::protoc -I ${CMAKE_CURRENT_SOURCE_DIR} --cpp_out=${generated_dir}
            --grpc_out=${generated_dir}
            --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> ${source}
    DEPENDS ${source}
    COMMENT "Generating C++ from ${name}.proto"
    VERBATIM)
  list(APPEND generated_files ${outputs})
endforeach()

# Lets a linter get the headers without compiling anything.
add_custom_target(pangolin_proto_sources DEPENDS ${generated_files})

add_library(pangolin_proto STATIC ${generated_files})
add_dependencies(pangolin_proto pangolin_proto_sources)
# SYSTEM keeps our warnings and lint rules off generated code.
target_include_directories(pangolin_proto SYSTEM PUBLIC ${generated_dir})
target_link_libraries(pangolin_proto PUBLIC gRPC::grpc++ protobuf::libprotobuf)

install(DIRECTORY pangolin DESTINATION ${CMAKE_INSTALL_DATADIR}/pangolin/proto)
