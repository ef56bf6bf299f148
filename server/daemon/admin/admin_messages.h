// Converts between the engine's types and the messages of admin.proto.
#pragma once

#include <absl/status/statusor.h>
#include <pangolin/store.h>

#include "pangolin/v1/admin.pb.h"

namespace pangolin::server {

absl::StatusOr<Injection> ToInjection(const v1::InjectFaultRequest& request);

v1::GetStatusResponse ToMessage(const PoolStatus& status);
v1::ScrubProgress ToMessage(const ScrubProgress& progress);
v1::Space ToMessage(const Space& space);
v1::Event ToMessage(const FaultEvent& event);

}  // namespace pangolin::server
