#include "engine/log/borrower.h"

#include <algorithm>
#include <utility>

namespace pangolin {
namespace {

// Two epochs, twice each, then leave a third of the free space. That is more than an epoch can
// fill, so loans shrink ahead of the data.
constexpr uint64_t kSharesOfFreeSpace = 6;

}  // namespace

void Borrower::Inherit(std::span<const LogLoan> loans) {
  for (const LogLoan loan : loans) {
    if (loan.chunks != 0) loans_.push_back(loan);
  }
  Publish();
}

void Borrower::SetLender(Lender& lender) {
  lender_ = &lender;
  for (const LogLoan loan : loans_) lender.Renew(loan);
}

LogLoan Borrower::ChooseNext(LogLoan current) {
  // A patch may meet a bad page long after its commit, and only logged parity can then rebuild it.
  if (lender_ == nullptr || volume_.media.backlog() == nullptr || !volume_.features.parity_log) {
    return {};
  }
  const uint64_t own_bytes = volume_.geometry.log().length / 2;
  const uint64_t least = own_bytes / kChunkBytes + 1;
  const uint64_t most = std::min((lender_->FreeChunkCount() + chunks_held_) / kSharesOfFreeSpace,
                                 kMaxLoanBytes / kChunkBytes);
  uint64_t wanted = std::min(appetite_ / kChunkBytes, most);
  if (wanted < least || recalls_ > 0) return {};

  LogLoan best{};
  for (const LogLoan loan : loans_) {
    if (loan != current && loan.chunks >= least && loan.chunks > best.chunks) best = loan;
  }
  best.chunks = std::min<uint64_t>(best.chunks, most);
  // The first write to a block costs the file system more than later ones, so a loan is replaced
  // only by a much larger one.
  for (; wanted >= least && 2 * wanted > 3 * uint64_t{best.chunks}; wanted = wanted * 3 / 4) {
    const LogLoan larger = lender_->Lend(wanted, own_bytes);
    if (larger.chunks == 0) continue;
    loans_.push_back(larger);
    Publish();
    return larger;
  }
  return best;
}

void Borrower::KeepOnly(std::span<const LogLoan> kept) {
  if (loans_.empty()) return;
  std::vector<LogLoan> returned = std::exchange(loans_, {});
  for (LogLoan& rest : returned) {
    const auto found = std::ranges::find_if(kept, [&](LogLoan loan) {
      return loan.chunks != 0 && loan.first_chunk == rest.first_chunk;
    });
    if (found == kept.end()) continue;
    loans_.push_back(*found);
    rest = {rest.first_chunk + found->chunks, rest.distance_chunks, rest.chunks - found->chunks};
  }
  // In this order, so that a chunk is never both the heap's and listed, and whoever finds that
  // nothing is held finds the chunks free.
  volume_.loans.Set(Ranges());
  for (const LogLoan loan : returned) {
    if (lender_ != nullptr && loan.chunks != 0) lender_->TakeBack(loan);
  }
  Publish();
}

std::vector<Range> Borrower::Ranges() const {
  std::vector<Range> ranges;
  for (const LogLoan loan : loans_) {
    const LogArea area = LogArea::Lent(volume_.geometry, loan);
    for (const Range copy : area.CopiesOf(area.positions)) ranges.push_back(copy);
  }
  return ranges;
}

void Borrower::Publish() {
  uint64_t chunks = 0;
  for (const LogLoan loan : loans_) chunks += 2 * uint64_t{loan.chunks};
  volume_.loans.Set(Ranges());
  chunks_held_ = chunks;
}

}  // namespace pangolin
