// The server's account of its pool, put into words.
#pragma once

#include <string>

#include "client/ctl/exit_status.h"
#include "pangolin/v1/admin.pb.h"

namespace pangolin::ctl {

ExitStatus ExitStatusFor(const v1::GetStatusResponse& status);

// What happened, whether data is affected and what to run next. Suggested commands name `address`
// unless it is the default.
std::string DescribeHealth(const v1::GetStatusResponse& status, const std::string& address);
// Keys, space, durability, faults, scrub, recovery and device.
std::string DescribeDetails(const v1::GetStatusResponse& status);

std::string DescribeGrowth(const v1::GrowResponse& growth);

int PercentDone(const v1::ScrubProgress& scrub);
// Such as "12 MiB of 64 MiB checked, 1 repaired, 0 beyond repair".
std::string DescribeScrub(const v1::ScrubProgress& scrub);

// A table with a heading.
std::string DescribeEvents(const v1::ListEventsResponse& response, bool hex);

}  // namespace pangolin::ctl
