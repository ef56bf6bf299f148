#include <algorithm>
#include <atomic>
#include <chrono>
#include <future>
#include <mutex>
#include <string>
#include <system_error>

#include <spdlog/spdlog.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/common/describe.h"
#include "server/common/stores.h"
#include "server/daemon/admin/admin_messages.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/admin/sync_service.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/cluster.h"

namespace pangolin::server {
namespace {

// For each kind of call that can take long. It is far more than any operator needs.
constexpr int kMaxLongCalls = 16;
constexpr std::chrono::milliseconds kProgressInterval{100};
constexpr uint32_t kDefaultEvents = 100;
constexpr uint32_t kDefaultLostKeys = 1'000;
constexpr uint32_t kMaxLostKeys = 10'000;

absl::Status ServeGetStatus(ServerState& state, const v1::GetStatusRequest& /*request*/,
                            SyncCall& call) {
  v1::GetStatusResponse response = ToMessage(state.store.pool().GetStatus());
  const KeyCounts keys = CountKeys(state.store);
  response.set_key_count(keys.live + keys.expired);
  response.set_live_key_count(keys.live);
  response.set_expired_key_count(keys.expired);
  response.set_largest_value_bytes(state.store.LargestValueBytes());
  response.mutable_settings()->set_atomic_xor_max_bytes(state.options.pool.atomic_xor_max_bytes);
  return call.Send(response);
}

// The pass has a thread apart from the one that writes, so a slow reader cannot hold it up.
absl::Status ServeScrub(ServerState& state, const v1::ScrubRequest& /*request*/, SyncCall& call) {
  const CallGate::Pass pass = state.gate.Enter();
  if (!pass) return StoppingError();

  std::mutex mutex;
  ScrubProgress latest;
  std::atomic<bool> abandoned = false;
  const auto run_pass = [&] {
    return state.store.Scrub([&](const ScrubProgress& progress) {
      const std::scoped_lock lock(mutex);
      latest = progress;
      return !abandoned && !state.gate.closed();
    });
  };
  std::future<absl::StatusOr<ScrubProgress>> scrub;
  try {
    scrub = std::async(std::launch::async, run_pass);
  } catch (const std::system_error&) {
    return absl::ResourceExhaustedError("the server may start no more threads");
  }
  while (scrub.wait_for(kProgressInterval) != std::future_status::ready) {
    std::unique_lock lock(mutex);
    v1::ScrubProgress message = ToMessage(latest);
    lock.unlock();
    message.set_done(false);  // the store has work left when the pool's pass ends
    if (absl::Status sent = call.Send(message); !sent.ok()) {
      abandoned = true;
      return sent;  // the future waits for the pass to notice
    }
  }
  const absl::StatusOr<ScrubProgress> result = scrub.get();
  if (result.ok()) return call.Send(ToMessage(*result));
  return absl::IsCancelled(result.status()) ? StoppingError() : result.status();
}

absl::Status ServeInjectFault(ServerState& state, const v1::InjectFaultRequest& request,
                              SyncCall& call) {
  if (!state.options.allow_fault_injection) {
    return absl::FailedPreconditionError(
        "fault injection is off: start pangolind with --allow-fault-injection");
  }
  PGL_ASSIGN_OR_RETURN(const Injection injection, ToInjection(request));
  PGL_ASSIGN_OR_RETURN(const FaultSite site, state.store.InjectFault(injection));
  v1::InjectFaultResponse response;
  response.set_offset(site.offset);
  response.set_length_bytes(site.length_bytes);
  return call.Send(response);
}

absl::Status ServeListEvents(ServerState& state, const v1::ListEventsRequest& request,
                             SyncCall& call) {
  v1::ListEventsResponse response;
  const uint32_t limit = request.limit() == 0 ? kDefaultEvents : request.limit();
  for (const FaultEvent& event : state.store.pool().ListEvents(limit)) {
    *response.add_events() = ToMessage(event);
  }
  return call.Send(response);
}

absl::Status ServeListLostKeys(ServerState& state, const v1::ListLostKeysRequest& request,
                               SyncCall& call) {
  const uint32_t limit =
      request.limit() == 0 ? kDefaultLostKeys : std::min(request.limit(), kMaxLostKeys);
  PGL_ASSIGN_OR_RETURN(const LostKeys lost, state.store.ListLostKeys(limit));
  v1::ListLostKeysResponse response;
  for (const std::string& key : lost.keys) response.add_keys(key);
  for (const auto& [start_key, end_key] : lost.ranges) {
    v1::KeyRange& range = *response.add_ranges();
    range.set_start_key(start_key);
    range.set_end_key(end_key);
  }
  response.set_truncated(lost.truncated);
  response.set_lost_index_nodes(lost.lost_index_nodes);
  return call.Send(response);
}

absl::Status ServeAcceptLoss(ServerState& state, const v1::AcceptLossRequest& /*request*/,
                             SyncCall& call) {
  const CallGate::Pass pass = state.gate.Enter();
  if (!pass) return StoppingError();
  if (state.cluster != nullptr) PGL_RETURN_IF_ERROR(state.cluster->CheckLossIsFinal());
  const std::string before = DescribeHealth(state.store.pool().GetStatus());
  const absl::Status status =
      state.store.AcceptLoss([&] { return !state.gate.closed() && call.CheckClient().ok(); });
  spdlog::warn("{} {} any loss, with the pool's health at {}", call.ClientName(),
               status.ok() ? "accepted" : "failed to accept", before);
  if (!status.ok()) return AsServerFailure(status);
  return call.Send(v1::AcceptLossResponse());
}

absl::Status ServeGrow(ServerState& state, const v1::GrowRequest& request, SyncCall& call) {
  const CallGate::Pass pass = state.gate.Enter();
  if (!pass) return StoppingError();
  Pool& pool = state.store.pool();
  v1::GrowResponse response;
  response.set_previous_pool_bytes(pool.GetStatus().space.pool_bytes);
  if (const absl::Status status = pool.Grow(request.pool_bytes()); !status.ok()) {
    spdlog::warn("the pool did not grow to {}: {}", FormatBytes(request.pool_bytes()),
                 std::string(status.message()));
    return AsServerFailure(status);
  }
  *response.mutable_space() = ToMessage(pool.GetStatus().space);
  if (response.space().pool_bytes() != response.previous_pool_bytes()) {
    spdlog::info("grew the pool from {} to {}", FormatBytes(response.previous_pool_bytes()),
                 FormatBytes(response.space().pool_bytes()));
  }
  return call.Send(response);
}

}  // namespace

void AddAdminCalls(SyncService& service) {
  service.Add(Rpc::kGetStatus, SyncService::kBrief, ServeGetStatus);
  service.Add(Rpc::kScrub, kMaxLongCalls, ServeScrub);
  service.Add(Rpc::kInjectFault, SyncService::kBrief, ServeInjectFault);
  service.Add(Rpc::kListEvents, SyncService::kBrief, ServeListEvents);
  service.Add(Rpc::kListLostKeys, kMaxLongCalls, ServeListLostKeys);
  service.Add(Rpc::kAcceptLoss, kMaxLongCalls, ServeAcceptLoss);
  service.Add(Rpc::kGrow, kMaxLongCalls, ServeGrow);
}

}  // namespace pangolin::server
