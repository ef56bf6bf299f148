# The wire contract, compiled once for the server, the client and their tests.

# Debian ships no config package for Protobuf, only what CMake's own module finds.
find_package(Protobuf REQUIRED GLOBAL)
find_package(gRPC CONFIG REQUIRED GLOBAL)

# pangolin_proto_library(NAME ROOT stem...) compiles each ROOT/stem.proto. The target NAME_sources
# only generates the code, which is all that a linter needs.
function(pangolin_proto_library name root)
  set(generated_dir ${CMAKE_CURRENT_BINARY_DIR}/generated)
  file(MAKE_DIRECTORY ${generated_dir})
  set(generated_files)
  foreach(stem ${ARGN})
    set(outputs .pb.h .pb.cc .grpc.pb.h .grpc.pb.cc)
    list(TRANSFORM outputs PREPEND ${generated_dir}/${stem})
    add_custom_command(
      OUTPUT ${outputs}
      COMMAND protobuf::protoc -I ${root} --cpp_out=${generated_dir} --grpc_out=${generated_dir}
              --plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin> ${root}/${stem}.proto
      DEPENDS ${root}/${stem}.proto
      COMMENT "Generating C++ from ${stem}.proto"
      VERBATIM)
    list(APPEND generated_files ${outputs})
  endforeach()
  add_custom_target(${name}_sources DEPENDS ${generated_files})

  add_library(${name} STATIC ${generated_files})
  add_dependencies(${name} ${name}_sources)
  # SYSTEM keeps our warnings and lint rules off generated code.
  target_include_directories(${name} SYSTEM PUBLIC ${generated_dir})
  target_link_libraries(${name} PUBLIC gRPC::grpc++ protobuf::libprotobuf)
endfunction()

pangolin_proto_library(pangolin_proto ${CMAKE_CURRENT_SOURCE_DIR} pangolin/v1/kv pangolin/v1/admin
                       pangolin/v1/cluster)
pangolin_proto_library(pangolin_peer_proto ${CMAKE_CURRENT_SOURCE_DIR} internal/peer internal/etcd)

find_path(GRPC_PROTO_DIR grpc/health/v1/health.proto PATH_SUFFIXES share/grpc-proto REQUIRED
          DOC "Where gRPC's standard .proto files are (Debian's grpc-proto package)")
pangolin_proto_library(pangolin_health_proto ${GRPC_PROTO_DIR} grpc/health/v1/health)
pangolin_proto_library(pangolin_reflection_proto ${GRPC_PROTO_DIR}
                       grpc/reflection/v1alpha/reflection)
add_dependencies(pangolin_proto_sources pangolin_health_proto_sources
                 pangolin_reflection_proto_sources pangolin_peer_proto_sources)

install(DIRECTORY pangolin DESTINATION ${CMAKE_INSTALL_DATADIR}/pangolin/proto)
