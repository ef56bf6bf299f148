// Words for what the engine reports, safe for a terminal or a log.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include <pangolin/health.h>

namespace pangolin::server {

// Quoted, with every byte that is not printable ASCII escaped.
std::string DescribeKey(std::string_view key);
// "from A up to B". An empty key means no bound.
std::string DescribeRange(std::string_view first, std::string_view end);
std::string DescribeHealth(const PoolStatus& status);
std::string DescribeUnreadable(uint64_t pages);
std::string_view DescribeDurability(Durability durability);
const char* DescribeRegion(Region region);
const char* DescribeFaultKind(FaultKind kind);
// What was hit.
std::string DescribeDamage(const FaultEvent& event);
// What was hit, and what became of it.
std::string DescribeFault(const FaultEvent& event);

}  // namespace pangolin::server
