#include "engine/kv/history/interests.h"

#include <iterator>

#include "engine/kv/history/change.h"

namespace pangolin::kv {

void Interests::CutAt(const std::string& key) {
  std::vector<Interest*> there = std::prev(segments_.upper_bound(key))->second;
  segments_.try_emplace(key, std::move(there));
}

void Interests::JoinAt(const std::string& key) {
  const auto later = segments_.find(key);
  if (key.empty() || later == segments_.end()) return;
  if (std::prev(later)->second == later->second) segments_.erase(later);
}

void Interests::Add(Interest& interest) {
  const KeyRange& range = interest.range;
  if (!range.EndsAfter(range.first)) return;
  CutAt(range.first);
  CutAt(range.end);
  for (auto at = segments_.find(range.first); at != segments_.end() && range.EndsAfter(at->first);
       ++at) {
    at->second.push_back(&interest);
  }
}

void Interests::Remove(Interest& interest) {
  const KeyRange& range = interest.range;
  for (auto at = segments_.find(range.first); at != segments_.end() && range.EndsAfter(at->first);
       ++at) {
    std::erase(at->second, &interest);
  }
  JoinAt(range.first);
  JoinAt(range.end);
}

void Interests::ForEachOf(std::string_view entry, absl::FunctionRef<void(Interest&)> visit) const {
  auto segment = segments_.end();
  auto next = segments_.end();
  while (const std::optional<StoredChange> change = StoredChange::Parse(entry)) {
    entry.remove_prefix(change->stored_bytes());
    if (segment != segments_.end() && segment->first <= change->key &&
        (next == segments_.end() || change->key < next->first)) {
      continue;
    }
    next = segments_.upper_bound(change->key);
    segment = std::prev(next);
    for (Interest* interest : segment->second) visit(*interest);
  }
}

void Interests::ForEach(absl::FunctionRef<void(Interest&)> visit) const {
  for (const auto& [first, interests] : segments_) {
    for (Interest* interest : interests) visit(*interest);
  }
}

}  // namespace pangolin::kv
