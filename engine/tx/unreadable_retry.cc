// The part of Mender that sees to pages which the device has not given back.
#include <algorithm>
#include <set>

#include "engine/base/status.h"
#include "engine/media/disk/one_try_each.h"
#include "engine/redundancy/chunk_inspection.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/parity.h"
#include "engine/tx/mender.h"

namespace pangolin {
namespace {

absl::Status UnderColumnLock(Volume& volume, uint64_t page,
                             absl::FunctionRef<absl::Status()> step) {
  ColumnSet column;
  volume.AddColumns({page, kPageBytes}, column);
  const ColumnGuard guard(volume.locks, column);
  PGL_RETURN_IF_ERROR(step());
  volume.ledger.ForgetUnreadablePage(volume.StripeOf(page), page);
  return absl::OkStatus();
}

}  // namespace

// Only the pages that an inspection has judged may go: another could fail in the meantime.
absl::Status Mender::ClearVacantColumns(uint64_t stripe) {
  const std::vector<uint64_t> pages = volume_.ledger.UnreadablePages(stripe);
  if (pages.empty() || !volume_.features.checksums || !volume_.features.parity) {
    return absl::OkStatus();
  }
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  PGL_RETURN_IF_ERROR(DeviceAnswers(volume_));
  PGL_ASSIGN_OR_RETURN(const StripeDamage damage, SurveyStripe(stripe));
  const auto was_judged = [&](uint64_t page) {
    return !volume_.geometry.ChunkAt(page) || std::ranges::count(damage.unread_pages, page) > 0;
  };
  absl::Status status;
  for (const uint64_t page : pages) {
    const auto waits_for_it = [&](Range unit) {
      return PagesOf({volume_.geometry.ParityOf(unit.offset), unit.length})
          .Contains(volume_.geometry.ParityOf(page));
    };
    if (std::ranges::any_of(damage.waiting, waits_for_it)) continue;
    status.Update(UnderColumnLock(
        volume_, page, [&] { return GiveUpColumn(volume_, page, was_judged, /*is_loss=*/false); }));
  }
  return status;
}

void Mender::RetryUnreadable(absl::FunctionRef<bool()> go_on) {
  FaultLedger& ledger = volume_.ledger;
  if (!ledger.any_waiting() || !DeviceAnswers(volume_).ok()) return;
  const OneTryEach one_try_each;
  std::set<uint64_t> stripes;
  for (const uint64_t page : ledger.UnreadablePages()) {
    const auto repair = [&] { return RepairBadPages(volume_, {page, kPageBytes}); };
    if (go_on() && !UnderColumnLock(volume_, page, repair).ok()) {
      stripes.insert(volume_.StripeOf(page));
    }
  }
  for (const uint64_t stripe : stripes) {
    if (go_on()) ClearVacantColumns(stripe).IgnoreError();  // its pages stay in the ledger
  }
  for (const uint64_t offset : ledger.TakeWaitingChunks()) {
    if (!go_on()) break;
    const ChunkInspection inspection(volume_, volume_.geometry.ZoneAt(offset).ChunkOf(offset));
  }
  Settle();
}

absl::Status Mender::GiveUpUnreadable() {
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  PGL_RETURN_IF_ERROR(DeviceAnswers(volume_));
  RetryUnreadable();
  absl::Status status;
  for (const uint64_t page : volume_.ledger.UnreadablePages()) {
    status.Update(UnderColumnLock(volume_, page, [&] {
      return GiveUpColumn(
          volume_, page, [](uint64_t) { return true; }, /*is_loss=*/true);
    }));
  }
  RetryUnreadable();
  Settle();
  return status;
}

}  // namespace pangolin
