// The keys and values of the store's benchmark. Each is a few instructions to make or to check.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <string_view>

namespace pangolin::bench {

inline constexpr size_t kKeyBytes = 16;
inline constexpr size_t kValueBytes = 100;
inline constexpr uint64_t kGoldenRatio = 0x9e3779b97f4a7c15;

// One to one, so different numbers never give the same key.
inline uint64_t Scramble(uint64_t word) {
  word = (word ^ word >> 30) * 0xbf58476d1ce4e5b9;
  word = (word ^ word >> 27) * 0x94d049bb133111eb;
  return word ^ word >> 31;
}

// Sixteen random letters from '@' to 'O'. Keys with neighbouring numbers lie far apart.
class Key {
 public:
  std::string_view Make(uint64_t number) {
    constexpr uint64_t kNibbles = 0x0f0f0f0f0f0f0f0f;
    constexpr uint64_t kLetters = 0x4040404040404040;
    const uint64_t bits = Scramble(number);
    words_ = {(bits & kNibbles) | kLetters, (bits >> 4 & kNibbles) | kLetters};
    return {reinterpret_cast<const char*>(words_.data()), kKeyBytes};
  }

 private:
  std::array<uint64_t, kKeyBytes / 8> words_{};
};

// Begins with its key's number and a stamp. The other words follow from those two.
class Value {
 public:
  std::string_view Make(uint64_t number, uint64_t stamp) {
    words_[0] = number;
    words_[1] = stamp;
    for (size_t i = 2; i < words_.size(); ++i) words_[i] = (number ^ stamp) + i * kGoldenRatio;
    return {reinterpret_cast<const char*>(words_.data()), kValueBytes};
  }

  // Whether `bytes` are a whole value that was made for `key`.
  static bool Belongs(std::string_view bytes, std::string_view key) {
    if (bytes.size() != kValueBytes) return false;
    std::array<uint64_t, 2> head{};
    std::memcpy(head.data(), bytes.data(), sizeof head);
    return Key().Make(head[0]) == key && Value().Make(head[0], head[1]) == bytes;
  }

 private:
  std::array<uint64_t, (kValueBytes + 7) / 8> words_{};
};

}  // namespace pangolin::bench
