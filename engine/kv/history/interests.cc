#include "engine/kv/history/interests.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <iterator>
#include <utility>

#include "engine/kv/history/change.h"

namespace pangolin::kv {
namespace {

// Two of them compare as their texts do, unless they are equal.
uint64_t HeadOf(std::string_view text) {
  uint64_t head = 0;
  if (text.size() >= sizeof head) {
    std::memcpy(&head, text.data(), sizeof head);
    return __builtin_bswap64(head);
  }
  for (size_t i = 0; i < text.size(); ++i) {
    head |= uint64_t{static_cast<unsigned char>(text[i])} << (56 - 8 * i);
  }
  return head;
}

}  // namespace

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
  flat_.clear();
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
  flat_.clear();
  JoinAt(range.first);
  JoinAt(range.end);
}

// The first segment begins with the empty key, and has no say in what they share.
void Interests::Flatten() {
  is_watched_.clear();
  for (const auto& segment : segments_) {
    flat_.push_back(&segment);
    is_watched_.push_back(!segment.second.empty());
  }
  const std::string& least = flat_[std::min<size_t>(flat_.size() - 1, 1)]->first;
  shared_.assign(least.begin(), std::ranges::mismatch(least, flat_.back()->first).in1);
  heads_.assign(flat_.size(), 0);
  for (size_t i = 1; i < flat_.size(); ++i) {
    heads_[i] = HeadOf(std::string_view(flat_[i]->first).substr(shared_.size()));
  }
}

size_t Interests::BreakTie(std::string_view key, size_t last) const {
  const auto ties =
      flat_.begin() + (std::ranges::lower_bound(heads_, heads_[last]) - heads_.begin());
  const auto next = std::ranges::upper_bound(
      ties, flat_.begin() + static_cast<std::ptrdiff_t>(last) + 1, key, {},
      [](const auto* segment) { return std::string_view(segment->first); });
  return next - flat_.begin() - 1;
}

void Interests::FindPlaces(std::span<const std::string_view> keys, std::span<size_t> places) const {
  std::array<uint64_t, kKeysAtOnce> heads{};
  std::array<int, kKeysAtOnce> orders{};
  bool any_within = false;
  for (size_t i = 0; i < keys.size(); ++i) {
    orders[i] = keys[i].substr(0, shared_.size()).compare(shared_);
    heads[i] = orders[i] == 0 ? HeadOf(keys[i].substr(shared_.size())) : 0;
    any_within |= orders[i] == 0;
    places[i] = 0;
  }
  for (size_t count = any_within ? heads_.size() : 0; count > 1; count -= count / 2) {
    for (size_t i = 0; i < keys.size(); ++i) {
      places[i] += static_cast<size_t>(heads_[places[i] + count / 2] <= heads[i]) * (count / 2);
    }
  }
  for (size_t i = 0; i < keys.size(); ++i) {
    if (orders[i] != 0) {
      places[i] = orders[i] < 0 ? 0 : flat_.size() - 1;
    } else if (heads_[places[i]] == heads[i]) {
      places[i] = BreakTie(keys[i], places[i]);
    }
  }
}

void Interests::ForEachOf(std::string_view entry, absl::FunctionRef<void(Interest&)> visit) {
  if (flat_.empty()) Flatten();
  std::array<std::string_view, kKeysAtOnce> keys;
  std::array<size_t, kKeysAtOnce> places{};
  size_t previous = flat_.size();
  while (!entry.empty()) {
    size_t count = 0;
    while (count < keys.size() && !entry.empty()) keys[count++] = StoredChange::TakeKey(entry);
    FindPlaces(std::span(keys).first(count), places);
    for (const size_t place : std::span(places).first(count)) {
      if (!is_watched_[place] || std::exchange(previous, place) == place) continue;
      for (Interest* interest : flat_[place]->second) visit(*interest);
    }
  }
}

void Interests::ForEach(absl::FunctionRef<void(Interest&)> visit) const {
  for (const auto& [first, interests] : segments_) {
    for (Interest* interest : interests) visit(*interest);
  }
}

}  // namespace pangolin::kv
