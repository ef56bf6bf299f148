#include "server/daemon/admin/admin_messages.h"

#include <string>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "server/common/settings.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/monitor/printable.h"

namespace pangolin::server {
namespace {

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

v1::Capability CapabilityOf(const absl::Status& availability) {
  v1::Capability message;
  message.set_available(availability.ok());
  message.set_reason(ToPrintable(availability.message()));
  return message;
}

v1::Faults FaultsOf(const FaultCounts& faults) {
  v1::Faults message;
  message.set_media_errors(faults.media_errors);
  message.set_checksum_errors(faults.checksum_errors);
  message.set_parity_errors(faults.parity_errors);
  message.set_repaired(faults.repaired);
  message.set_unrepairable(faults.unrepairable);
  return message;
}

v1::Recovery RecoveryOf(const RecoveryReport& recovery) {
  v1::Recovery message;
  message.set_clean_shutdown(recovery.clean_shutdown);
  message.set_transactions_replayed(recovery.transactions_replayed);
  message.set_duration_micros(recovery.duration_micros);
  return message;
}

v1::Settings SettingsOf(const PoolStatus& status) {
  v1::Settings message;
  message.set_protection(ToWire<v1::Protection>(status.format.protection));
  message.set_checksum(ToWire<v1::Checksum>(status.format.checksum));
  message.set_rows(status.format.rows);
  message.set_verification(ToWire<v1::Verification>(status.verification));
  for (const std::string& line : DescribeWeakSettings(status)) {
    message.add_weaker_than_default(line);
  }
  return message;
}

}  // namespace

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

v1::GetStatusResponse ToMessage(const PoolStatus& status) {
  v1::GetStatusResponse message;
  message.set_health(ToWire<v1::Health>(status.health));
  message.set_health_detail(ToPrintable(status.health_detail));
  message.set_durability(ToWire<v1::Durability>(status.durability));
  message.set_lost_objects(status.lost_objects);
  message.set_unreadable_pages(status.unreadable_pages);
  message.set_file_system_warning(ToPrintable(status.file_system_warning));
  message.set_uuid(status.uuid);
  message.set_format_version(status.format_version);
  message.set_unverified_bytes(status.unverified_bytes);
  message.set_unverified_bytes_since_scrub(status.unverified_bytes_since_scrub);
  *message.mutable_settings() = SettingsOf(status);
  *message.mutable_space() = ToMessage(status.space);
  *message.mutable_faults() = FaultsOf(status.faults);
  *message.mutable_recovery() = RecoveryOf(status.recovery);
  *message.mutable_scrub() = ToMessage(status.scrub);
  *message.mutable_bad_block_list() = CapabilityOf(status.bad_block_list);
  *message.mutable_unsafe_shutdown_count() = CapabilityOf(status.unsafe_shutdown_count);
  return message;
}

}  // namespace pangolin::server
