// Lets a read that no checksum covers tell whether it may have seen a page half rebuilt.
#pragma once

#include <atomic>
#include <cstdint>

namespace pangolin {

class RepairWatch {
 public:
  // Lives from before a page is cleared until it has been rewritten.
  class Repair {
   public:
    explicit Repair(RepairWatch& watch) : watch_(watch) { ++watch_.begun_; }
    Repair(const Repair&) = delete;
    Repair& operator=(const Repair&) = delete;
    ~Repair() { ++watch_.ended_; }

   private:
    RepairWatch& watch_;
  };

  // Returns what `read` does, or false if any repair ran beside it.
  template <typename Read>
  [[nodiscard]] bool Undisturbed(Read read) const {
    const uint64_t ended = ended_;
    return read() && begun_ == ended;
  }

 private:
  std::atomic<uint64_t> begun_{0};
  std::atomic<uint64_t> ended_{0};
};

}  // namespace pangolin
