#include "engine/kv/history/segments.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <utility>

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

Segments::Segments(std::vector<std::string_view> bounds) : firsts_(std::move(bounds)) {
  firsts_.emplace_back();
  std::ranges::sort(firsts_);
  firsts_.erase(std::ranges::unique(firsts_).begin(), firsts_.end());
  // The empty key has no say in what they share.
  const std::string_view least = firsts_[std::min<size_t>(size() - 1, 1)];
  shared_.assign(least.begin(), std::ranges::mismatch(least, firsts_.back()).in1);
  heads_.resize(size());
  for (size_t i = 1; i < size(); ++i) heads_[i] = HeadOf(firsts_[i].substr(shared_.size()));
}

size_t Segments::BreakTie(std::string_view key, size_t last) const {
  const size_t first = std::ranges::lower_bound(heads_, heads_[last]) - heads_.begin();
  const std::span ties = std::span(firsts_).subspan(first, last + 1 - first);
  return first + (std::ranges::upper_bound(ties, key) - ties.begin()) - 1;
}

size_t Segments::Find(std::string_view key) const {
  size_t place = 0;
  Find({&key, 1}, {&place, 1});
  return place;
}

void Segments::Find(std::span<const std::string_view> keys, std::span<size_t> places) const {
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
      places[i] = orders[i] < 0 ? 0 : size() - 1;
    } else if (heads_[places[i]] == heads[i]) {
      places[i] = BreakTie(keys[i], places[i]);
    }
  }
}

}  // namespace pangolin::kv
