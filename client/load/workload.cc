#include "client/load/workload.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include <absl/strings/str_format.h>

namespace pangolin::load {
namespace {

// YCSB has 0.99, but Abseil takes only exponents above 1.
constexpr double kZipfExponent = 1.001;
// A prime above any key count, so that multiplying by it scatters the ranks one to one.
constexpr uint64_t kScatter = 2'654'435'761;
constexpr uint32_t kLongestScan = 100;

uint64_t FirstWord(uint32_t index, uint32_t stamp) { return uint64_t{index} << 32 | stamp; }

uint64_t WordAfter(uint64_t word) { return word * 0x9e3779b97f4a7c15 + 1; }

bool IsMadeFrom(uint64_t word, std::string_view value) {
  size_t at = 0;
  for (; at + sizeof word <= value.size(); at += sizeof word, word = WordAfter(word)) {
    if (std::memcmp(value.data() + at, &word, sizeof word) != 0) return false;
  }
  return std::memcmp(value.data() + at, &word, value.size() - at) == 0;
}

}  // namespace

Workload::Workload(Dataset dataset)
    : dataset_(std::move(dataset)),
      random_(dataset_.seed),
      ranks_(std::max(dataset_.keys - 1, 1U), kZipfExponent),
      readable_keys_(dataset_.keys),
      // Not from the seed, or a repeated run would store the bytes that are there already.
      last_stamp_(std::random_device()()) {
  // The room for inserts costs nothing until it is used, and saves a pause in mid-run.
  latest_.reserve(size_t{dataset_.keys} + (size_t{1} << 22));
  latest_.resize(dataset_.keys);
}

void Workload::Begin(Mix mix) {
  mix_ = mix;
  cursor_ = 0;
}

bool Workload::Next(Step& step) {
  using enum Step::Kind;
  switch (mix_) {
    case Mix::kYcsbA:
      step = Choose(Below(2) == 0 ? kPut : kGet);
      break;
    case Mix::kYcsbB:
      step = Choose(Below(20) == 0 ? kPut : kGet);
      break;
    case Mix::kYcsbD:
      step = Below(20) == 0 ? Insert() : Choose(kGet);
      break;
    case Mix::kYcsbE:
      step = Below(20) == 0 ? Insert() : Choose(kScan);
      break;
    case Mix::kYcsbF:
      step = Choose(Below(2) == 0 ? kGetThenPut : kGet);
      break;
    case Mix::kGet:
      step = Choose(kGet);
      break;
    case Mix::kPut:
      step = Choose(kPut);
      break;
    case Mix::kInsert:
      step = Insert();
      break;
    case Mix::kFill:
    case Mix::kClean:
      if (cursor_ == keys()) return false;
      step = {.kind = mix_ == Mix::kFill ? kPut : kDelete, .index = cursor_++};
      break;
  }
  return true;
}

Step Workload::Choose(Step::Kind kind) {
  Step step{.kind = kind};
  if (!dataset_.zipfian) {
    step.index = Below(readable_keys_);
  } else if (mix_ == Mix::kYcsbD) {
    step.index = readable_keys_ - 1 - ranks_(random_) % readable_keys_;
  } else {
    step.index = ranks_(random_) * kScatter % dataset_.keys;
  }
  if (kind == Step::Kind::kScan) {
    step.end_index = std::min(step.index + 1 + Below(kLongestScan), readable_keys_);
  }
  // A message's steps are all chosen before any is encoded, so these misses overlap.
  __builtin_prefetch(&latest_[step.index]);
  return step;
}

Step Workload::Insert() {
  latest_.emplace_back();
  return {.kind = Step::Kind::kPut, .index = keys() - 1};
}

void Workload::WriteKey(uint32_t index, std::string& key) const {
  key.resize(dataset_.prefix.size() + kKeyDigits);
  char* const digits = std::copy(dataset_.prefix.begin(), dataset_.prefix.end(), key.data());
  for (size_t place = kKeyDigits; place-- > 0; index /= 10) {
    digits[place] = static_cast<char>('0' + index % 10);
  }
}

void Workload::PreparePut(Step& step, std::string& value) {
  step.stamp = ++last_stamp_;
  const size_t size = dataset_.value_bytes;
  value.resize(size);
  char* const bytes = value.data();
  uint64_t word = FirstWord(step.index, step.stamp);
  size_t at = 0;
  for (; at + sizeof word <= size; at += sizeof word, word = WordAfter(word)) {
    std::memcpy(bytes + at, &word, sizeof word);
  }
  std::memcpy(bytes + at, &word, size - at);
}

void Workload::OnPut(const Step& step, uint64_t version) {
  // Puts on different streams may be answered out of order.
  if (version > latest_[step.index].version) latest_[step.index] = {version, step.stamp};
  while (readable_keys_ < keys() && latest_[readable_keys_].version != 0) ++readable_keys_;
}

absl::Status Workload::CheckGet(const Step& step, std::string_view value, uint64_t version) const {
  if (!dataset_.check) return absl::OkStatus();
  if (version == 0) return Wrong(step.index, "is missing");
  if (value.size() != dataset_.value_bytes) {
    return Wrong(step.index,
                 absl::StrFormat("holds %d bytes, not %d", value.size(), dataset_.value_bytes));
  }
  uint64_t word = 0;
  std::memcpy(&word, value.data(), sizeof word);
  const auto stamp = static_cast<uint32_t>(word);
  if (!IsMadeFrom(FirstWord(step.index, stamp), value)) {
    return Wrong(step.index, "holds bytes that no benchmark put there");
  }
  const Write& latest = latest_[step.index];
  if (version < step.min_version || (version == latest.version && stamp != latest.stamp)) {
    return Wrong(step.index, "holds an older value than a put that was answered");
  }
  return absl::OkStatus();
}

absl::Status Workload::CheckScanEntry(Step& step, std::string_view key, std::string_view value,
                                      uint64_t version) const {
  if (!dataset_.check) return absl::OkStatus();
  std::string expected;
  WriteKey(step.index, expected);
  // Keys of another length are someone else's, and may lie between ours.
  if (key.size() != expected.size()) return absl::OkStatus();
  if (step.index == step.end_index) return Wrong(step.index, "is past the end of a scan");
  if (key != expected) return Wrong(step.index, "is missing from a scan");
  return CheckGet({.index = step.index++}, value, version);
}

absl::Status Workload::CheckScanEnd(const Step& step) const {
  if (!dataset_.check || step.index == step.end_index) return absl::OkStatus();
  return Wrong(step.index, "is missing from a scan");
}

absl::Status Workload::Wrong(uint32_t index, std::string_view how) const {
  std::string key;
  WriteKey(index, key);
  return absl::InternalError(absl::StrFormat("wrong answer: %s %s", key, how));
}

}  // namespace pangolin::load
