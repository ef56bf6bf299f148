// What every C++ test uses: status assertions, seeds and scratch folders.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <iostream>
#include <random>
#include <string>
#include <utility>

#include <absl/status/statusor.h>
#include <gtest/gtest.h>

namespace pangolin::test {

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
inline constexpr bool kSanitized = true;
#else
inline constexpr bool kSanitized = false;
#endif

inline const absl::Status& StatusOf(const absl::Status& status) { return status; }

template <typename T>
const absl::Status& StatusOf(const absl::StatusOr<T>& result) {
  return result.status();
}

// The value of a result that the test cannot go on without.
template <typename T>
T Must(absl::StatusOr<T> result) {
  if (!result.ok()) throw std::runtime_error(result.status().ToString());
  return *std::move(result);
}

inline uint64_t NumberFromEnvironment(const char* name, uint64_t otherwise) {
  const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): tests set no variables
  return text == nullptr ? otherwise : std::stoull(text);
}

// PANGOLIN_SEED if it is set, else a new seed. Prints it, so that a failure can be replayed.
inline uint64_t Seed() {
  const uint64_t seed = NumberFromEnvironment("PANGOLIN_SEED", std::random_device()());
  std::cout << "PANGOLIN_SEED=" << seed << std::endl;
  return seed;
}

inline std::string RandomBytes(std::mt19937_64& random, size_t length) {
  std::string bytes(length, '\0');
  for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
    const uint64_t word = random();
    std::memcpy(&bytes[at], &word, std::min(sizeof word, length - at));
  }
  return bytes;
}

// A folder that is removed with all it holds.
class ScratchFolder {
 public:
  explicit ScratchFolder(const std::filesystem::path& parent = testing::TempDir())
      : path_(parent / "pangolin-test-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr) throw std::runtime_error("cannot make " + path_);
  }
  ScratchFolder(const ScratchFolder&) = delete;
  ScratchFolder& operator=(const ScratchFolder&) = delete;
  ~ScratchFolder() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] std::string File(const std::string& name) const { return path_ + "/" + name; }

 private:
  std::string path_;
};

}  // namespace pangolin::test

#define ASSERT_OK(result) ASSERT_EQ(::pangolin::test::StatusOf(result), absl::OkStatus())
#define EXPECT_OK(result) EXPECT_EQ(::pangolin::test::StatusOf(result), absl::OkStatus())
#define EXPECT_CODE(result, expected) \
  EXPECT_EQ(::pangolin::test::StatusOf(result).code(), absl::StatusCode::expected)
