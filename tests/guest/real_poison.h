// Media errors made by the kernel itself. Each call is refused outside the guest of dax-vm.
#pragma once

#include <cstdint>
#include <string>

#include <absl/status/status.h>

namespace pangolin::test {

absl::Status CheckInGuest();

// Puts the block under this page of a DAX file on the kernel's bad-block list. Only a mapping that
// does not yet hold the page in its page table will fault on it.
absl::Status ListAsBadBlock(const std::string& path, uint64_t page);

// Has the kernel handle a machine check on this page of a DAX file or device. It takes the page out
// of every page table, and sends SIGBUS to each process that had it. The bytes stay as they are.
absl::Status RaiseMachineCheck(const std::string& path, uint64_t page);

// Both at once, as when a page of a DAX file really goes bad: the next access by anybody faults.
absl::Status FailPage(const std::string& path, uint64_t page);

// Overwrites this page of a DAX file or device, as a wild write would.
absl::Status OverwritePage(const std::string& path, uint64_t page);

}  // namespace pangolin::test
