// The Kv service as gRPC knows it. Raw methods hand over bytes, for wire.h to read.
#pragma once

#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::server {

using Kv = v1::Kv;
using KvService = Kv::WithRawMethod_Put<Kv::WithRawMethod_Get<Kv::WithRawMethod_Delete<
    Kv::WithRawMethod_Scan<Kv::WithRawMethod_Txn<Kv::WithRawMethod_Pipeline<Kv::WithRawMethod_Watch<
        Kv::WithRawMethod_DeleteRange<Kv::WithRawMethod_Count<Kv::Service>>>>>>>>>;

}  // namespace pangolin::server
