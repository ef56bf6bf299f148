// The verbs that end by describing a pool: create and info.

#include <iostream>
#include <memory>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/common/describe.h"
#include "server/common/stores.h"
#include "server/pool_tool/commands.h"

namespace pangolin::server {
namespace {

constexpr uint64_t kDefaultPoolBytes = uint64_t{1} << 30;

void PrintRow(const char* name, const absl::AlphaNum& value) {
  std::cout << absl::StrFormat("%-16s%s\n", absl::StrCat(name, ":"), value.Piece());
}

void PrintLayout(const std::string& path, const PoolStatus& status) {
  PrintRow("pool", path);
  PrintRow("uuid", status.uuid);
  PrintRow("format version", status.format_version);
  PrintRow("size", absl::StrCat(FormatBytes(status.space.pool_bytes), " (", status.space.pool_bytes,
                                " bytes)"));
  PrintRow("used", FormatBytes(status.space.used_bytes));
  PrintRow("free", FormatBytes(status.space.free_bytes));
  PrintRow("parity", FormatBytes(status.space.parity_bytes));
  PrintRow("metadata", FormatBytes(status.space.metadata_bytes));
  PrintRow("zones", status.zones);
  PrintRow("rows a zone", status.format.rows);
  PrintRow("shortest row", FormatBytes(status.space.row_bytes));
  PrintRow("protection", FlagValue(status.format.protection));
  PrintRow("checksum", FlagValue(status.format.checksum));
  for (const std::string& weakness : DescribeWeakSettings(status)) PrintRow("weakened", weakness);
  if (!status.file_system_warning.empty()) PrintRow("warning", status.file_system_warning);
}

}  // namespace

absl::StatusOr<ExitStatus> RunCreate(const std::string& path, uint64_t size_bytes,
                                     const FormatFlags& format) {
  if (size_bytes == 0 && !IsDevice(path)) size_bytes = kDefaultPoolBytes;
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> store,
                       CreateStore(path, size_bytes, format.Over({}), {}, OfflineStoreOptions()));
  const PoolStatus status = store->pool().GetStatus();
  PGL_RETURN_IF_ERROR(store->Close());
  PrintLayout(path, status);
  PrintRow("durability", std::string(DescribeDurability(status.durability)));
  return ExitStatus::kFine;
}

absl::StatusOr<ExitStatus> RunInfo(const std::string& path) {
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Store> store,
                       OpenStore(path, {.dry_run = true}, OfflineStoreOptions()));
  const PoolStatus status = store->pool().GetStatus();
  PrintLayout(path, status);
  PrintRow("keys", store->key_count());
  PrintRow("last shutdown", status.recovery.clean_shutdown
                                ? "clean"
                                : absl::StrCat("not clean, ", status.recovery.transactions_replayed,
                                               " transactions to replay"));
  PrintRow("faults", absl::StrCat(status.faults.repaired, " repaired, ", status.faults.unrepairable,
                                  " beyond repair"));
  if (status.unreadable_pages > 0)
    PrintRow("unreadable", DescribeUnreadable(status.unreadable_pages));
  // A dry run repairs only its own view, so what the open found is still in the file.
  if (status.health == Health::kOk && !store->pool().ListEvents(1).empty()) {
    PrintRow("health", "damaged: run pangolin-pool check");
    return ExitStatus::kDegraded;
  }
  PrintRow("health", DescribeHealth(status));
  return ExitStatusOf(status.health);
}

}  // namespace pangolin::server
