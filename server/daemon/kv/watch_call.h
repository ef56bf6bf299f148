// Serves Watch.
#pragma once

#include "server/daemon/kv/kv_methods.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {

// Has the worker wait for one call. Each that comes does so for the next.
void AcceptWatch(KvService& service, Worker& worker);

}  // namespace pangolin::server
