// The Kv service: one small state machine for each shape of call.
#pragma once

#include <memory>

namespace grpc {
class Service;
}  // namespace grpc

namespace pangolin::server {

class Worker;

std::unique_ptr<grpc::Service> MakeKvService();

// Has `worker` take calls of a service from MakeKvService, until its gRPC server shuts down.
void AcceptKvCalls(grpc::Service& service, Worker& worker);

}  // namespace pangolin::server
