#include <set>
#include <string>

#include <google/protobuf/descriptor.h>
#include <google/protobuf/descriptor.pb.h>

#include "grpc/reflection/v1alpha/reflection.pb.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/admin/sync_service.h"

namespace pangolin::server {
namespace {

using grpc::reflection::v1alpha::ServerReflectionRequest;
using grpc::reflection::v1alpha::ServerReflectionResponse;

constexpr int kMaxReflectionStreams = 32;

void ListServices(ServerReflectionResponse& response) {
  std::set<std::string> names;
  for (const Rule& rule : kRules) names.emplace(rule.path.substr(1, rule.path.rfind('/') - 1));
  for (const std::string& name : names) {
    response.mutable_list_services_response()->add_service()->set_name(name);
  }
}

absl::Status Reflect(ServerState& /*state*/, const ServerReflectionRequest& request,
                     SyncCall& call) {
  const auto& pool = *google::protobuf::DescriptorPool::generated_pool();
  ServerReflectionResponse response;
  response.set_valid_host(request.host());
  *response.mutable_original_request() = request;

  const google::protobuf::FileDescriptor* file = nullptr;
  if (request.has_file_by_filename()) file = pool.FindFileByName(request.file_by_filename());
  if (request.has_file_containing_symbol()) {
    file = pool.FindFileContainingSymbol(request.file_containing_symbol());
  }
  if (file != nullptr) {
    google::protobuf::FileDescriptorProto description;
    file->CopyTo(&description);
    response.mutable_file_descriptor_response()->add_file_descriptor_proto(
        description.SerializeAsString());
  } else if (request.has_list_services()) {
    ListServices(response);
  } else if (pool.FindMessageTypeByName(request.all_extension_numbers_of_type()) != nullptr) {
    // The list is empty: proto3 has no extensions.
    response.mutable_all_extension_numbers_response()->set_base_type_name(
        request.all_extension_numbers_of_type());
  } else {
    response.mutable_error_response()->set_error_code(grpc::NOT_FOUND);
    response.mutable_error_response()->set_error_message("no such file, symbol or extension");
  }
  return call.Send(response);
}

}  // namespace

void AddReflectionCalls(SyncService& service) {
  service.Add(Rpc::kReflection, kMaxReflectionStreams, Reflect);
}

}  // namespace pangolin::server
