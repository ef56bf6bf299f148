// The exit statuses that all of Pangolin's programs share.
#pragma once

#include <cstdint>

namespace pangolin::ctl {

enum class ExitStatus : uint8_t {
  kFine = 0,
  kFailure = 1,
  kUsage = 2,
  kKeyNotFound = 3,
  kUnreachable = 4,
  kDegraded = 5,
  kDataLoss = 6,
};

}  // namespace pangolin::ctl
