// The benchmark's keys and values. It knows what every key should hold, so each read is checked.
#pragma once

#include <cstdint>
#include <cstring>
#include <random>
#include <string>
#include <string_view>
#include <vector>

namespace pangolin::bench {

class Workload {
 public:
  static constexpr std::string_view kKeyPattern = "bench/0000000000";

  Workload(uint32_t keys, size_t value_bytes, uint64_t seed)
      : value_bytes_(value_bytes), seed_(seed), random_(seed), writes_(keys) {}

  [[nodiscard]] uint32_t keys() const { return writes_.size(); }

  // A uniform choice among the keys of one of `lanes`. Calls in different lanes may overtake each
  // other, so no two lanes share a key.
  uint32_t Pick(uint32_t lane, uint32_t lanes) {
    const uint64_t choices = (keys() - lane + lanes - 1) / lanes;
    return lane + lanes * static_cast<uint32_t>((random_() >> 32) * choices >> 32);
  }

  static void WriteKey(uint32_t index, std::string& key) {
    key = kKeyPattern;
    for (auto digit = key.rbegin(); index > 0; index /= 10) {
      *digit++ = static_cast<char>('0' + index % 10);
    }
  }

  // Every word of it differs from the key's last value.
  void WriteNextValue(uint32_t index, std::string& value) {
    ++writes_[index];
    WriteValue(index, value);
  }

  // Safe on another thread while no value is being written. `scratch` saves an allocation.
  bool Holds(uint32_t index, const std::string& value, std::string& scratch) const {
    WriteValue(index, scratch);
    return value == scratch;
  }

 private:
  void WriteValue(uint32_t index, std::string& value) const {
    constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;
    value.resize(value_bytes_);
    uint64_t word = seed_ ^ (uint64_t{index} << 32 | writes_[index]);
    size_t at = 0;
    for (; at + sizeof word <= value_bytes_; at += sizeof word) {
      word = word * kOdd + 1;
      std::memcpy(&value[at], &word, sizeof word);
    }
    std::memcpy(&value[at], &word, value_bytes_ - at);
  }

  const size_t value_bytes_;
  const uint64_t seed_;
  std::mt19937_64 random_;
  std::vector<uint32_t> writes_;  // how often each key has been put
};

}  // namespace pangolin::bench
