#include "server/common/describe.h"

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>

namespace pangolin::server {
namespace {

const char* NameOf(Health health) {
  switch (health) {
    case Health::kOk:
      return "ok";
    case Health::kDegraded:
      return "degraded";
    case Health::kDataLoss:
      return "data loss";
    case Health::kReadOnly:
      return "read-only";
  }
  return "unknown";
}

}  // namespace

std::string DescribeKey(std::string_view key) {
  return absl::StrCat("\"", absl::CHexEscape({key.data(), key.size()}), "\"");
}

std::string DescribeRange(std::string_view first, std::string_view end) {
  return absl::StrCat("from ", first.empty() ? "the first" : DescribeKey(first),
                      end.empty() ? " to the last" : " up to " + DescribeKey(end));
}

std::string DescribeHealth(const PoolStatus& status) {
  if (status.health_detail.empty()) return NameOf(status.health);
  return absl::StrCat(NameOf(status.health), ": ", status.health_detail);
}

std::string DescribeUnreadable(uint64_t pages) {
  return absl::StrCat("the disk does not give back ", pages, pages == 1 ? " page" : " pages",
                      ", which parity cannot rebuild; nothing there has been changed");
}

std::string_view DescribeDurability(Durability durability) {
  switch (durability) {
    case Durability::kPmem:
      return "persistent memory";
    case Durability::kMsync:
      return "ordinary file, synced to its device";
    case Durability::kEmulatedPmem:
      return "emulated persistent memory";
  }
  return "unknown";
}

const char* DescribeRegion(Region region) {
  switch (region) {
    case Region::kSuperblock:
      return "superblock";
    case Region::kLog:
      return "log";
    case Region::kAllocator:
      return "allocator";
    case Region::kIndex:
      return "index";
    case Region::kValue:
      return "value";
    case Region::kParity:
      return "parity";
    case Region::kFreeSpace:
      return "free space";
  }
  return "unknown";
}

const char* DescribeFaultKind(FaultKind kind) {
  return kind == FaultKind::kMediaError ? "media error" : "scribble";
}

std::string DescribeDamage(const FaultEvent& event) {
  return absl::StrFormat("%s in %s at offset %d, %d bytes%s", DescribeFaultKind(event.kind),
                         DescribeRegion(event.region), event.offset, event.length_bytes,
                         event.key.empty() ? "" : absl::StrCat(", key ", DescribeKey(event.key)));
}

std::string DescribeFault(const FaultEvent& event) {
  if (!event.repaired) return absl::StrCat(DescribeDamage(event), ": beyond repair");
  return absl::StrCat(DescribeDamage(event), ": repaired in ", event.repair_micros, " us");
}

}  // namespace pangolin::server
