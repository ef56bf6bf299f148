#include "engine/kv/watch/existing.h"

#include <iterator>
#include <utility>

#include "engine/base/status.h"
#include "engine/kv/read/scan.h"

namespace pangolin::kv {
namespace {

size_t CostOf(const ScanEntry& entry) {
  return kScanEntryOverheadBytes + entry.key.size() + entry.value.size();
}

}  // namespace

absl::Status Existing::ScanPage() {
  constexpr size_t kMostEntries = 4096;
  ScanCursor cursor{{.start_key = rest_.first, .end_key = rest_.end, .keys_only = keys_only_}};
  PGL_ASSIGN_OR_RETURN(std::vector<ScanEntry> entries,
                       kv::ScanPage(store_, cursor, kMostEntries, kWatchPageBytes, true));
  page_range_ = rest_;
  if (!cursor.done) page_range_->end = cursor.last_key.value_or("") + '\0';
  for (ScanEntry& entry : entries) {
    page_bytes_ += CostOf(entry);
    std::string key = entry.key;
    page_.emplace_hint(page_.end(), std::move(key), std::move(entry));
  }
  return absl::OkStatus();
}

void Existing::Apply(Change change) {
  std::string key = change.entry.key;
  if (const auto old = page_.extract(key)) page_bytes_ -= CostOf(old.mapped());
  if (change.kind != Change::Kind::kPut || !page_range_) return;
  page_bytes_ += CostOf(change.entry);
  page_.emplace(std::move(key), std::move(change.entry));
  while (page_bytes_ > kWatchPageBytes && page_.size() > 1) {
    const auto last = page_.extract(std::prev(page_.end()));
    page_bytes_ -= CostOf(last.mapped());
    page_range_->end = last.key();
  }
}

bool Existing::GivePage(std::vector<Change>& changes) {
  if (!page_range_) return false;
  for (auto& [key, entry] : page_) changes.push_back({Change::Kind::kPut, std::move(entry)});
  const bool is_last = page_range_->end == rest_.end;
  if (!is_last) rest_.first = page_range_->end;
  DropPage();
  return is_last;
}

void Existing::DropPage() {
  page_range_.reset();
  page_.clear();
  page_bytes_ = 0;
}

}  // namespace pangolin::kv
