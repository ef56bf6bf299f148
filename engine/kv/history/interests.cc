#include "engine/kv/history/interests.h"

#include <algorithm>
#include <array>
#include <span>
#include <utility>

#include "engine/kv/history/change.h"

namespace pangolin::kv {

void Interests::Remove(Interest& interest) {
  interest.has_left = true;
  if (2 * ++left_ > all_.size()) Build();
}

void Interests::Build() {
  std::erase_if(all_, [](const auto& interest) { return interest->has_left; });
  in_tree_ = all_.size();
  left_ = newcomer_tries_ = 0;
  std::vector<std::string_view> bounds;
  for (const auto& interest : all_) {
    bounds.insert(bounds.end(), {interest->range.first, interest->range.end});
  }
  segments_ = Segments(std::move(bounds));
  const size_t count = segments_.size();
  nodes_ = std::vector<Node>(2 * count);
  for (const auto& interest : all_) {
    const KeyRange& range = interest->range;
    size_t first = count + segments_.Find(range.first);
    size_t end = count + (range.end.empty() ? count : segments_.Find(range.end));
    for (; first < end; first /= 2, end /= 2) {
      if (first % 2 != 0) nodes_[first++].interests.push_back(interest.get());
      if (end % 2 != 0) nodes_[--end].interests.push_back(interest.get());
    }
  }
  std::vector<bool> is_covered(nodes_.size());
  for (size_t node = 1; node < nodes_.size(); ++node) {
    is_covered[node] = is_covered[node / 2] || !nodes_[node].interests.empty();
  }
  is_watched_.assign(is_covered.begin() + static_cast<std::ptrdiff_t>(count), is_covered.end());
}

void Interests::VisitSegment(size_t place, absl::FunctionRef<void(Interest&)> visit) {
  for (size_t node = segments_.size() + place;
       node > 0 && std::exchange(nodes_[node].last_entry, entries_) != entries_; node /= 2) {
    for (Interest* interest : nodes_[node].interests) visit(*interest);
  }
}

void Interests::ForEachOf(std::string_view entry, absl::FunctionRef<void(Interest&)> visit) {
  constexpr size_t kTriesForEachBuilt = 32;
  ++entries_;
  std::array<std::string_view, Segments::kKeysAtOnce> buffer;
  std::array<size_t, Segments::kKeysAtOnce> places{};
  while (!entry.empty()) {
    size_t count = 0;
    while (count < buffer.size() && !entry.empty()) buffer[count++] = StoredChange::TakeKey(entry);
    const std::span keys = std::span(buffer).first(count);
    newcomer_tries_ += (all_.size() - in_tree_) * count;
    if (newcomer_tries_ > kTriesForEachBuilt * all_.size()) Build();

    segments_.Find(keys, places);
    for (const size_t place : std::span(places).first(count)) {
      if (is_watched_[place]) VisitSegment(place, visit);
    }
    for (const auto& newcomer : std::span(all_).subspan(in_tree_)) {
      const auto is_within = [&](std::string_view key) { return newcomer->range.Contains(key); };
      if (std::ranges::any_of(keys, is_within)) visit(*newcomer);
    }
  }
}

void Interests::ForEach(absl::FunctionRef<void(Interest&)> visit) const {
  for (const auto& interest : all_) visit(*interest);
}

}  // namespace pangolin::kv
