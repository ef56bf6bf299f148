#include "engine/tx/apply.h"

#include <absl/strings/str_cat.h>

#include "engine/base/unreadable.h"
#include "engine/log/log_entry.h"
#include "engine/media/disk/page_parts.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/parity.h"

namespace pangolin {
namespace {

void WriteAroundBadPages(Volume& volume, uint64_t offset, Bytes bytes, std::vector<Range>& bad) {
  ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
    if (volume.media.Write(part.range().offset, bytes.subspan(part.in_range, part.length)))
      return true;
    bad.push_back(part.range());
    // With no parity to rebuild it from, a page can be saved only while it still holds nothing.
    if (!volume.features.parity && volume.RegionAt(part.page) == Region::kFreeSpace) {
      RepairBadPages(volume, part.range()).IgnoreError();  // it is tried again
    }
    return true;
  });
}

// An addition to an anchor must be made only once, so a second try has no `journal`.
void Apply(Volume& volume, Journal* journal, Bytes record, std::vector<Range>* unflushed,
           std::vector<Range>& bad) {
  while (!record.empty()) {
    const LogEntry entry = TakeEntry(record);
    if (entry.kind == LogEntry::Kind::kBytes) {
      if (!(unflushed != nullptr ? volume.media.Write(entry.target, entry.payload)
                                 : volume.media.Patch(entry.target, entry.payload))) {
        WriteAroundBadPages(volume, entry.target, entry.payload, bad);
      }
      if (unflushed != nullptr) unflushed->push_back({entry.target, entry.payload.size()});
    } else if (entry.kind == LogEntry::Kind::kChunk) {
      volume.chunks.Set(entry.target, ChunkEntry(entry.word()));
    } else if (const std::optional<AnchorChange> change = entry.anchor_change()) {
      if (journal != nullptr) journal->ChangeAnchor(*change);
    } else {
      volume.ledger.SetDeferred(entry.word(), entry.target == LogEntry::kBeginDeferral);
    }
  }
}

}  // namespace

void ApplyAroundBadPages(Volume& volume, Journal& journal, Bytes record,
                         std::vector<Range>& unflushed, std::vector<Range>& bad) {
  Apply(volume, &journal, record, &unflushed, bad);
}

absl::Status StopAndKeepLog(Volume& volume, const absl::Status& why) {
  if (!IsUnreadable(why)) return volume.ledger.StopWrites(why);
  return volume.ledger.StopWrites(absl::UnavailableError(absl::StrCat(
      why.message(), ". A committed write to it waits in the log until the next start. If the ",
      "page is gone for good, `pangolin-pool check --repair --accept-log-loss` gives it up")));
}

bool RebuildPassedOver(Volume& volume, std::span<const Range> bad) {
  absl::Status status;
  for (const Range part : bad) status.Update(RepairBadPages(volume, part, part.offset));
  if (!status.ok()) StopAndKeepLog(volume, status).IgnoreError();
  return status.ok();
}

// A column adds up only once every entry has been applied, so a bad page is first passed over and
// then rebuilt. The entries are applied again in case that rebuild met a second fault.
void ApplyRecords(Volume& volume, Journal& journal, std::span<const Bytes> records,
                  std::vector<Range>* unflushed) {
  for (int attempt = 1;; ++attempt) {
    std::vector<Range> bad;
    for (const Bytes record : records) {
      Apply(volume, attempt == 1 ? &journal : nullptr, record, unflushed, bad);
    }
    if (bad.empty() || !RebuildPassedOver(volume, bad)) return;
    if (attempt == kMaxWriteAttempts) return PagesKeepFailing(volume, bad[0].offset).IgnoreError();
  }
}

}  // namespace pangolin
