// Damages one page of a pool from outside the process that serves it.
#include <iostream>
#include <string>

#include <absl/strings/numbers.h>

#include "engine/base/bytes.h"
#include "tests/guest/real_poison.h"

namespace pangolin::test {
namespace {

absl::Status Damage(const std::string& how, const std::string& path, uint64_t page) {
  if (how == "list") return ListAsBadBlock(path, page);
  if (how == "machine-check") return RaiseMachineCheck(path, page);
  if (how == "fail") return FailPage(path, page);
  if (how == "overwrite") return OverwritePage(path, page);
  return absl::InvalidArgumentError("unknown kind of damage: " + how);
}

}  // namespace
}  // namespace pangolin::test

int main(int argc, char** argv) {
  uint64_t offset = 0;
  if (argc != 4 || !absl::SimpleAtoi(argv[3], &offset)) {
    std::cerr << "usage: dax_poison list|machine-check|fail|overwrite PATH OFFSET\n";
    return 2;
  }
  const absl::Status status =
      pangolin::test::Damage(argv[1], argv[2], pangolin::RoundDown(offset, pangolin::kPageBytes));
  if (!status.ok()) std::cerr << "dax_poison: " << status.message() << "\n";
  return status.ok() ? 0 : 1;
}
