// Commits small requests side by side, each on the thread that brought it.
#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <span>

#include "engine/kv/read/request.h"
#include "engine/kv/write/coordinator.h"

namespace pangolin::kv {

// Only on persistent memory, where a commit costs a fence. On a disk it costs a sync, which all
// should share. Thread-safe.
class ParallelWriters {
 public:
  ParallelWriters(Committed& store, Coordinator& coordinator, uint64_t max_transaction_bytes);
  ~ParallelWriters();

  // Runs the first requests, and returns how many. It stops at one that needs the serial writer,
  // and wherever it would have to wait long.
  size_t Run(std::span<const Request> requests);

 private:
  class Writer;
  struct alignas(kCacheLineBytes) Seat {
    std::atomic<bool> taken{false};
    std::unique_ptr<Writer> writer;  // made when the seat is first taken
  };

  // kSerialSeat if all are taken.
  size_t TakeSeat();

  Committed& store_;
  Coordinator& coordinator_;
  const uint64_t max_transaction_bytes_;
  const bool on_disk_;
  std::array<Seat, kSeats> seats_;
};

}  // namespace pangolin::kv
