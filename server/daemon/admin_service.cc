#include "server/daemon/admin_service.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <future>
#include <mutex>
#include <semaphore>
#include <string>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "grpc/health/v1/health.grpc.pb.h"
#include "pangolin/v1/admin.grpc.pb.h"
#include "server/common/settings.h"
#include "server/daemon/errors.h"

namespace pangolin::server {
namespace {

namespace health = grpc::health::v1;
using HealthResponse = health::HealthCheckResponse;

constexpr std::chrono::milliseconds kStreamPollInterval{100};
constexpr uint32_t kDefaultEvents = 100;
constexpr uint32_t kDefaultLostKeys = 1'000;
constexpr uint32_t kMaxLostKeys = 10'000;

// The wire's enums list the engine's values in the same order, after an UNSPECIFIED.
template <typename Wire, typename Engine>
constexpr Wire ToWire(Engine value) {
  return static_cast<Wire>(static_cast<int>(value) + 1);
}

static_assert(ToWire<v1::Health>(Health::kOk) == v1::HEALTH_OK &&
              ToWire<v1::Health>(Health::kDegraded) == v1::HEALTH_DEGRADED &&
              ToWire<v1::Health>(Health::kDataLoss) == v1::HEALTH_DATA_LOSS &&
              ToWire<v1::Health>(Health::kReadOnly) == v1::HEALTH_READ_ONLY);
static_assert(ToWire<v1::Durability>(Durability::kPmem) == v1::DURABILITY_PMEM &&
              ToWire<v1::Durability>(Durability::kMsync) == v1::DURABILITY_MSYNC &&
              ToWire<v1::Durability>(Durability::kEmulatedPmem) == v1::DURABILITY_EMULATED_PMEM);
static_assert(ToWire<v1::FaultKind>(FaultKind::kMediaError) == v1::FAULT_KIND_MEDIA_ERROR &&
              ToWire<v1::FaultKind>(FaultKind::kScribble) == v1::FAULT_KIND_SCRIBBLE);
static_assert(ToWire<v1::Region>(Region::kSuperblock) == v1::REGION_SUPERBLOCK &&
              ToWire<v1::Region>(Region::kLog) == v1::REGION_LOG &&
              ToWire<v1::Region>(Region::kAllocator) == v1::REGION_ALLOCATOR &&
              ToWire<v1::Region>(Region::kIndex) == v1::REGION_INDEX &&
              ToWire<v1::Region>(Region::kValue) == v1::REGION_VALUE &&
              ToWire<v1::Region>(Region::kParity) == v1::REGION_PARITY &&
              ToWire<v1::Region>(Region::kFreeSpace) == v1::REGION_FREE_SPACE);
static_assert(ToWire<v1::Protection>(Protection::kNone) == v1::PROTECTION_NONE &&
              ToWire<v1::Protection>(Protection::kMl) == v1::PROTECTION_ML &&
              ToWire<v1::Protection>(Protection::kMlp) == v1::PROTECTION_MLP &&
              ToWire<v1::Protection>(Protection::kMlpc) == v1::PROTECTION_MLPC &&
              ToWire<v1::Protection>(Protection::kFull) == v1::PROTECTION_FULL);
static_assert(ToWire<v1::Checksum>(ChecksumKind::kCrc32c) == v1::CHECKSUM_CRC32C &&
              ToWire<v1::Checksum>(ChecksumKind::kAdler32) == v1::CHECKSUM_ADLER32);
static_assert(ToWire<v1::Verification>(Verification::kEveryAccess) ==
                  v1::VERIFICATION_EVERY_ACCESS &&
              ToWire<v1::Verification>(Verification::kOnModification) ==
                  v1::VERIFICATION_ON_MODIFICATION);

template <typename Engine>
absl::StatusOr<Engine> FromWire(int value, int last, const char* name) {
  if (value < 1 || value > last) {
    return absl::InvalidArgumentError(absl::StrCat("the fault's ", name, " is unset or unknown"));
  }
  return static_cast<Engine>(value - 1);
}

absl::StatusOr<Injection> ToInjection(const v1::InjectFaultRequest& request) {
  Injection injection{.length_bytes = request.length_bytes(), .seed = request.seed()};
  PGL_ASSIGN_OR_RETURN(injection.kind,
                       FromWire<FaultKind>(request.kind(), v1::FaultKind_MAX, "kind"));
  if (request.has_key()) {
    injection.target = request.key();
  } else if (request.has_offset()) {
    injection.target = request.offset();
  } else if (request.has_region()) {
    PGL_ASSIGN_OR_RETURN(injection.target,
                         FromWire<Region>(request.region(), v1::Region_MAX, "region"));
  } else {
    return absl::InvalidArgumentError("the fault has no target: set a key, region or offset");
  }
  return injection;
}

v1::ScrubProgress ToMessage(const ScrubProgress& progress) {
  v1::ScrubProgress message;
  message.set_done(progress.done);
  message.set_scanned_bytes(progress.scanned_bytes);
  message.set_total_bytes(progress.total_bytes);
  message.set_repaired(progress.repaired);
  message.set_unrepairable(progress.unrepairable);
  return message;
}

v1::Capability ToMessage(const absl::Status& availability) {
  v1::Capability message;
  message.set_available(availability.ok());
  message.set_reason(ToPrintable(availability.message()));
  return message;
}

v1::Space ToMessage(const Space& space) {
  v1::Space message;
  message.set_pool_bytes(space.pool_bytes);
  message.set_used_bytes(space.used_bytes);
  message.set_free_bytes(space.free_bytes);
  message.set_parity_bytes(space.parity_bytes);
  message.set_metadata_bytes(space.metadata_bytes);
  message.set_row_bytes(space.row_bytes);
  return message;
}

v1::Faults ToMessage(const FaultCounts& faults) {
  v1::Faults message;
  message.set_media_errors(faults.media_errors);
  message.set_checksum_errors(faults.checksum_errors);
  message.set_parity_errors(faults.parity_errors);
  message.set_repaired(faults.repaired);
  message.set_unrepairable(faults.unrepairable);
  return message;
}

v1::Recovery ToMessage(const RecoveryReport& recovery) {
  v1::Recovery message;
  message.set_clean_shutdown(recovery.clean_shutdown);
  message.set_transactions_replayed(recovery.transactions_replayed);
  message.set_duration_micros(recovery.duration_micros);
  return message;
}

v1::Settings SettingsOf(const PoolStatus& status, const RpcOptions& options) {
  v1::Settings message;
  message.set_protection(ToWire<v1::Protection>(status.format.protection));
  message.set_checksum(ToWire<v1::Checksum>(status.format.checksum));
  message.set_rows(status.format.rows);
  message.set_verification(ToWire<v1::Verification>(status.verification));
  message.set_atomic_xor_max_bytes(options.atomic_xor_max_bytes);
  for (const std::string& line : DescribeWeakSettings(status))
    message.add_weaker_than_default(line);
  return message;
}

v1::Event ToMessage(const FaultEvent& event) {
  v1::Event message;
  message.set_unix_millis(event.unix_millis);
  message.set_kind(ToWire<v1::FaultKind>(event.kind));
  message.set_region(ToWire<v1::Region>(event.region));
  message.set_offset(event.offset);
  message.set_length_bytes(event.length_bytes);
  message.set_repaired(event.repaired);
  message.set_repair_micros(event.repair_micros);
  message.set_key(event.key);
  return message;
}

grpc::Status TooMany(const char* what, int limit) {
  return ToGrpcStatus(
      absl::ResourceExhaustedError(absl::StrCat("too many ", what, ": the limit is ", limit)));
}

class AdminService final : public v1::Admin::Service {
 public:
  AdminService(Store& store, CallGate& gate, const RpcOptions& options)
      : store_(store), gate_(gate), options_(options) {}

  grpc::Status GetStatus(grpc::ServerContext* /*context*/, const v1::GetStatusRequest* /*request*/,
                         v1::GetStatusResponse* response) override {
    const PoolStatus status = store_.pool().GetStatus();
    response->set_health(ToWire<v1::Health>(status.health));
    response->set_health_detail(ToPrintable(status.health_detail));
    response->set_durability(ToWire<v1::Durability>(status.durability));
    response->set_key_count(store_.key_count());
    response->set_lost_objects(status.lost_objects);
    response->set_uuid(status.uuid);
    response->set_format_version(status.format_version);
    response->set_unverified_bytes(status.unverified_bytes);
    response->set_unverified_bytes_since_scrub(status.unverified_bytes_since_scrub);
    *response->mutable_settings() = SettingsOf(status, options_);
    *response->mutable_space() = ToMessage(status.space);
    *response->mutable_faults() = ToMessage(status.faults);
    *response->mutable_recovery() = ToMessage(status.recovery);
    *response->mutable_scrub() = ToMessage(status.scrub);
    *response->mutable_bad_block_list() = ToMessage(status.bad_block_list);
    *response->mutable_unsafe_shutdown_count() = ToMessage(status.unsafe_shutdown_count);
    return grpc::Status::OK;
  }

  // The pass has a thread apart from the one that writes, so a slow reader cannot hold it up.
  grpc::Status Scrub(grpc::ServerContext* context, const v1::ScrubRequest* /*request*/,
                     grpc::ServerWriter<v1::ScrubProgress>* writer) override {
    const CallGate::Pass pass = gate_.Enter();
    if (!pass) return ToGrpcStatus(StoppingError());
    if (!scrub_slots_.try_acquire()) return TooMany("scrubs at once", kMaxScrubCalls);
    const absl::Cleanup release = [this] { scrub_slots_.release(); };

    std::mutex mutex;
    ScrubProgress latest;
    std::atomic<bool> abandoned = false;
    auto scrub = std::async(std::launch::async, [&] {
      return store_.Scrub([&](const ScrubProgress& progress) {
        const std::scoped_lock lock(mutex);
        latest = progress;
        return !abandoned && !gate_.closed();
      });
    });
    while (scrub.wait_for(kStreamPollInterval) != std::future_status::ready) {
      std::unique_lock lock(mutex);
      v1::ScrubProgress message = ToMessage(latest);
      lock.unlock();
      message.set_done(false);  // the store has work left when the pool's pass ends
      if (context->IsCancelled() || !writer->Write(message)) abandoned = true;
    }
    const absl::StatusOr<ScrubProgress> result = scrub.get();
    if (result.ok()) writer->Write(ToMessage(*result));
    return ToGrpcStatus(absl::IsCancelled(result.status()) ? StoppingError() : result.status());
  }

  grpc::Status InjectFault(grpc::ServerContext* /*context*/, const v1::InjectFaultRequest* request,
                           v1::InjectFaultResponse* response) override {
    const absl::StatusOr<FaultSite> site = Inject(*request);
    if (!site.ok()) return ToGrpcStatus(site.status());
    response->set_offset(site->offset);
    response->set_length_bytes(site->length_bytes);
    return grpc::Status::OK;
  }

  grpc::Status ListEvents(grpc::ServerContext* /*context*/, const v1::ListEventsRequest* request,
                          v1::ListEventsResponse* response) override {
    const uint32_t limit = request->limit() == 0 ? kDefaultEvents : request->limit();
    for (const FaultEvent& event : store_.pool().ListEvents(limit)) {
      *response->add_events() = ToMessage(event);
    }
    return grpc::Status::OK;
  }

  grpc::Status ListLostKeys(grpc::ServerContext* /*context*/,
                            const v1::ListLostKeysRequest* request,
                            v1::ListLostKeysResponse* response) override {
    const absl::StatusOr<LostKeys> lost = store_.ListLostKeys(
        request->limit() == 0 ? kDefaultLostKeys : std::min(request->limit(), kMaxLostKeys));
    if (!lost.ok()) return ToGrpcStatus(lost.status());
    for (const std::string& key : lost->keys) response->add_keys(key);
    response->set_truncated(lost->truncated);
    response->set_lost_index_nodes(lost->lost_index_nodes);
    return grpc::Status::OK;
  }

 private:
  absl::StatusOr<FaultSite> Inject(const v1::InjectFaultRequest& request) {
    if (!options_.allow_fault_injection) {
      return absl::FailedPreconditionError(
          "fault injection is off: start pangolind with --allow-fault-injection");
    }
    PGL_ASSIGN_OR_RETURN(const Injection injection, ToInjection(request));
    return store_.InjectFault(injection);
  }

  Store& store_;
  CallGate& gate_;
  const RpcOptions options_;
  std::counting_semaphore<> scrub_slots_{kMaxScrubCalls};
};

class HealthService final : public health::Health::Service {
 public:
  HealthService(Pool& pool, CallGate& gate) : pool_(pool), gate_(gate) {}

  grpc::Status Check(grpc::ServerContext* /*context*/, const health::HealthCheckRequest* request,
                     HealthResponse* response) override {
    const HealthResponse::ServingStatus status = StatusOf(request->service());
    if (status == HealthResponse::SERVICE_UNKNOWN) {
      return ToGrpcStatus(absl::NotFoundError("no such service"));
    }
    response->set_status(status);
    return grpc::Status::OK;
  }

  grpc::Status Watch(grpc::ServerContext* context, const health::HealthCheckRequest* request,
                     grpc::ServerWriter<HealthResponse>* writer) override {
    const CallGate::Pass pass = gate_.Enter();
    if (!watch_slots_.try_acquire()) return TooMany("health watches", kMaxHealthWatches);
    const absl::Cleanup release = [this] { watch_slots_.release(); };

    HealthResponse last;
    while (!context->IsCancelled()) {
      const bool stopping = gate_.closed();
      if (const auto status = StatusOf(request->service()); status != last.status()) {
        last.set_status(status);
        writer->Write(last);
      }
      if (stopping) break;
      gate_.SleepUnlessClosed(absl::FromChrono(kStreamPollInterval));
    }
    return ToGrpcStatus(StoppingError());
  }

 private:
  [[nodiscard]] HealthResponse::ServingStatus StatusOf(const std::string& service) const {
    bool serving = true;
    if (service.empty() || service == "pangolin.v1.Kv") {
      serving = pool_.GetStatus().health != Health::kReadOnly;
    } else if (service == "pool") {
      serving = pool_.GetStatus().health == Health::kOk;
    } else if (service != v1::Admin::service_full_name()) {
      return HealthResponse::SERVICE_UNKNOWN;
    }
    return serving && !gate_.closed() ? HealthResponse::SERVING : HealthResponse::NOT_SERVING;
  }

  Pool& pool_;
  CallGate& gate_;
  std::counting_semaphore<> watch_slots_{kMaxHealthWatches};
};

}  // namespace

std::unique_ptr<grpc::Service> MakeAdminService(Store& store, CallGate& gate,
                                                const RpcOptions& options) {
  return std::make_unique<AdminService>(store, gate, options);
}

std::unique_ptr<grpc::Service> MakeHealthService(Pool& pool, CallGate& gate) {
  return std::make_unique<HealthService>(pool, gate);
}

}  // namespace pangolin::server
