// Serves DeleteRange and Count.
#pragma once

#include "server/daemon/kv/kv_methods.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {

// Has the worker wait for one call of `method`. Each that comes does so for the next.
void AcceptRangeCall(KvService& service, Worker& worker, Rpc method);

}  // namespace pangolin::server
