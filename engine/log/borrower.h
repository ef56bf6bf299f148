// Decides how much free space the log has on loan, and keeps the books.
#pragma once

#include <atomic>
#include <cstdint>
#include <span>
#include <vector>

#include "engine/log/log_area.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

// On a disk a checkpoint writes a page for each change, unless the epoch is so long that changes
// share pages. Only Recall, set_appetite and chunks_held are thread-safe.
class Borrower {
 public:
  // While one lives, no epoch is given a loan.
  class Recall {
   public:
    explicit Recall(Borrower& borrower) : recalls_(borrower.recalls_) { ++recalls_; }
    Recall(const Recall&) = delete;
    Recall& operator=(const Recall&) = delete;
    ~Recall() { --recalls_; }

   private:
    std::atomic<int>& recalls_;
  };

  explicit Borrower(Volume& volume) : volume_(volume) {}

  // Those that the last checkpoint lists. Nothing is borrowed until there is a lender.
  void Inherit(std::span<const LogLoan> loans);
  void SetLender(Lender& lender);

  // How much log the writers could use in one epoch.
  void set_appetite(uint64_t bytes) { appetite_ = bytes; }
  [[nodiscard]] uint64_t chunks_held() const { return chunks_held_; }

  // The loan, if any, for the epoch that follows the one in `current`. It may be all or part of an
  // older one.
  LogLoan ChooseNext(LogLoan current);
  // Gives all else back. Call it once a checkpoint that lists only these is durable.
  void KeepOnly(std::span<const LogLoan> kept);

 private:
  [[nodiscard]] std::vector<Range> Ranges() const;
  void Publish();

  Volume& volume_;
  Lender* lender_ = nullptr;
  std::vector<LogLoan> loans_;
  std::atomic<uint64_t> appetite_ = 0;
  std::atomic<int> recalls_ = 0;
  std::atomic<uint64_t> chunks_held_ = 0;
};

}  // namespace pangolin
