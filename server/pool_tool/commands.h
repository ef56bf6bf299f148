// The verbs of pangolin-pool. Each prints its report to standard output. An error means that the
// verb could not do its work; what it found is in the exit status.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/statusor.h>
#include <pangolin/store.h>

#include "server/common/exit_status.h"
#include "server/common/settings.h"

namespace pangolin::server {

// Offline work leaves expired keys as they are.
inline StoreOptions OfflineStoreOptions() { return {.reap_in_background = false}; }

// A size of 0 means 1 GiB, or all of a DAX device.
absl::StatusOr<ExitStatus> RunCreate(const std::string& path, uint64_t size_bytes,
                                     const FormatFlags& format);

absl::StatusOr<ExitStatus> RunInfo(const std::string& path);

struct CheckOptions {
  bool repair = false;
  bool accept_log_loss = false;
  bool accept_loss = false;
};

absl::StatusOr<ExitStatus> RunCheck(const std::string& path, const CheckOptions& options);

// A size of 0 means that of the old pool, or all of a DAX device. The old pool also gives the
// settings that `format` leaves out.
absl::StatusOr<ExitStatus> RunSalvage(const std::string& path, const std::string& new_path,
                                      uint64_t size_bytes, const FormatFlags& format);

// `file` may be "-" for standard input. A size of 0 means that of the pool that was backed up,
// or all of a DAX device.
absl::StatusOr<ExitStatus> RunRestore(const std::string& file, const std::string& new_path,
                                      uint64_t size_bytes, const FormatFlags& format);

}  // namespace pangolin::server
