#include <algorithm>
#include <chrono>
#include <utility>
#include <vector>

#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/audit/loss.h"
#include "engine/kv/read/capacity.h"
#include "engine/kv/read/scan.h"
#include "engine/kv/store_impl.h"
#include "engine/kv/write/drafts.h"
#include "engine/kv/write/relocation.h"

namespace pangolin {
namespace {

void DescribeObject(ObjectView object, FaultEvent& event) {
  event.region = kv::IsNodeType(object.type) ? Region::kIndex : Region::kValue;
  event.key = kv::KeyOf(object).value_or("");
}

absl::Status ClaimPool(kv::Workspace& space) {
  const Pool& pool = space.pool();
  if (pool.anchor(kv::kMagicAnchor) == kv::kStoreMagic) return absl::OkStatus();
  PoolPreview preview{.has_objects = pool.GetStatus().space.used_bytes != 0};
  for (size_t index = 0; index < kAnchors; ++index) preview.anchors[index] = pool.anchor(index);
  PGL_RETURN_IF_ERROR(Store::Admit(preview));
  space.SetAnchor(kv::kMagicAnchor, kv::kStoreMagic);
  return space.Commit();
}

}  // namespace

absl::Status Store::Admit(const PoolPreview& preview) {
  const bool is_new = !preview.has_objects && preview.anchors == decltype(preview.anchors){};
  if (is_new || preview.anchors[kv::kMagicAnchor] == kv::kStoreMagic) return absl::OkStatus();
  return absl::FailedPreconditionError("the pool holds another program's objects, not a store");
}

absl::StatusOr<std::unique_ptr<Store>> Store::Open(std::unique_ptr<Pool> pool,
                                                   const StoreOptions& options) {
  auto impl = std::make_unique<Impl>(std::move(pool), options);
  PGL_RETURN_IF_ERROR(ClaimPool(impl->serial));
  impl->pool->SetDescriber(DescribeObject);
  // What a crash cut short. A read-only pool keeps its drafts, and serves all the same.
  kv::FreeDrafts(impl->serial).IgnoreError();
  PGL_RETURN_IF_ERROR(impl->history.Open(options.history_bytes, [&](uint64_t bytes) {
    return kv::Compact(impl->serial, impl->expiry, bytes).status();
  }));
  if (options.reap_in_background)
    impl->background.emplace(impl->serial, impl->reaper, impl->auditor);
  return std::make_unique<Store>(std::move(impl));
}

Store::Store(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

Store::~Store() = default;

absl::Status Store::Close() {
  impl_->background.reset();
  return impl_->pool->Close();
}

absl::StatusOr<std::vector<ScanEntry>> Store::Scan(ScanCursor& cursor, size_t max_entries,
                                                   size_t max_bytes) {
  return kv::ScanPage(impl_->committed, cursor, max_entries, max_bytes, true);
}

absl::StatusOr<std::vector<ScanEntry>> Store::TryScan(ScanCursor& cursor, size_t max_entries,
                                                      size_t max_bytes) {
  return kv::ScanPage(impl_->committed, cursor, max_entries, max_bytes, false);
}

uint64_t Store::key_count() const { return impl_->pool->anchor(kv::kKeyCountAnchor); }

uint64_t Store::expired_key_count() const { return kv::CountExpired(impl_->committed); }

uint64_t Store::LargestValueBytes() const { return kv::LargestValueBytes(impl_->committed); }

CacheStatus Store::cache_status() const { return impl_->committed.cache_status(); }

WatchStatus Store::watch_status() const { return impl_->history.feed().status(); }

absl::StatusOr<uint64_t> Store::ReapExpired() { return impl_->reaper.ReapAll(); }

absl::StatusOr<ScrubProgress> Store::Scrub(ScrubObserver observer) {
  // The last report waits for the audit, which may mend some of what the pass found lost.
  PGL_ASSIGN_OR_RETURN(ScrubProgress progress, impl_->pool->Scrub([&](const ScrubProgress& some) {
    return some.done || observer(some);
  }));
  progress.done = false;
  auto next_report = std::chrono::steady_clock::now();
  const auto go_on = [&] {
    if (std::chrono::steady_clock::now() < next_report) return true;
    next_report = std::chrono::steady_clock::now() + std::chrono::milliseconds(50);
    return observer(progress);
  };
  const uint64_t lost_before = impl_->pool->GetStatus().lost_objects;
  PGL_ASSIGN_OR_RETURN(const kv::Auditor::Outcome audit,
                       impl_->auditor.Run(kv::Auditor::Mode::kScrub, go_on));
  const uint64_t lost_now = std::min(lost_before, impl_->pool->GetStatus().lost_objects);
  progress.unrepairable -= std::min(progress.unrepairable, lost_before - lost_now);
  if (audit.doubts_left) progress.unrepairable = std::max<uint64_t>(progress.unrepairable, 1);
  progress.repaired += audit.repaired;
  progress.done = true;
  observer(progress);
  return progress;
}

absl::StatusOr<LostKeys> Store::ListLostKeys(size_t limit) {
  return kv::ListLostKeys(impl_->serial, limit);
}

absl::Status Store::AcceptLoss(absl::FunctionRef<bool()> go_on) {
  PGL_RETURN_IF_ERROR(impl_->pool->Writable());
  // The scrub finds all that is unreadable, and gives it a last chance. An earlier one will not do:
  // the device may have come back since.
  PGL_RETURN_IF_ERROR(impl_->pool->Scrub([&](const ScrubProgress&) { return go_on(); }).status());
  if (!go_on()) return absl::CancelledError("the scrub was stopped");
  PGL_RETURN_IF_ERROR(impl_->pool->GiveUpUnreadable());
  PGL_ASSIGN_OR_RETURN(const kv::Auditor::Outcome audit,
                       impl_->auditor.Run(kv::Auditor::Mode::kAcceptLoss, go_on));
  return audit.obstacle;
}

Pool& Store::pool() const { return *impl_->pool; }

}  // namespace pangolin
