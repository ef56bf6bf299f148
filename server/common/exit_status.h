// The exit statuses that all Pangolin programs share.
#pragma once

#include <absl/status/status.h>
#include <pangolin/health.h>

namespace pangolin::server {

enum class ExitStatus { kFine = 0, kFailure = 1, kUsage = 2, kDegraded = 5, kDataLoss = 6 };

inline ExitStatus ExitStatusOf(const absl::Status& status) {
  if (status.ok()) return ExitStatus::kFine;
  return absl::IsDataLoss(status) ? ExitStatus::kDataLoss : ExitStatus::kFailure;
}

inline ExitStatus ExitStatusOf(Health health) {
  if (health == Health::kOk) return ExitStatus::kFine;
  return health == Health::kDataLoss ? ExitStatus::kDataLoss : ExitStatus::kDegraded;
}

}  // namespace pangolin::server
