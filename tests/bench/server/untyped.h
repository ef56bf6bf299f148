// An empty message keeps unknown fields, so a few field numbers stand in for etcd's .proto files.
#pragma once

#include <string>

#include <google/protobuf/empty.pb.h>
#include <google/protobuf/unknown_field_set.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/impl/codegen/proto_utils.h>

namespace pangolin::bench {

using Untyped = google::protobuf::Empty;

inline std::string& AddField(Untyped& message, int number) {
  return *Untyped::GetReflection()->MutableUnknownFields(&message)->AddLengthDelimited(number);
}

}  // namespace pangolin::bench
