// The tags of the transport's completion queue.
#pragma once

#include <memory>
#include <utility>

#include <absl/functional/any_invocable.h>
#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>

namespace pangolin::client {

// Each tag is one of these. It owns whatever its operation still needs.
using Continuation = absl::AnyInvocable<void(bool ok)>;

inline void* Then(Continuation next) { return new Continuation(std::move(next)); }

// Gives the queue an event that does nothing.
inline void Nudge(grpc::CompletionQueue& queue) {
  const auto alarm = std::make_shared<grpc::Alarm>();
  alarm->Set(&queue, gpr_time_0(GPR_CLOCK_MONOTONIC), Then([alarm](bool /*ok*/) {}));
}

}  // namespace pangolin::client
