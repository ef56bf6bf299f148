// What a benchmark asks for, and what the answers must be.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <random>
#include <string>
#include <string_view>
#include <vector>

#include <absl/random/zipf_distribution.h>
#include <absl/status/status.h>

namespace pangolin::load {

inline constexpr size_t kKeyDigits = 10;
inline constexpr uint64_t kMaxKeys = 1'000'000'000;
inline constexpr size_t kMinValueBytes = 8;

enum class Mix : uint8_t {
  kYcsbA,  // half gets, half puts
  kYcsbB,  // 95% gets, 5% puts
  kYcsbD,  // 95% gets that favour the newest keys, 5% inserts
  kYcsbE,  // 95% scans of 1 to 100 keys, 5% inserts
  kYcsbF,  // half gets, half read-modify-writes
  kGet,    // which is also YCSB's C
  kPut,
  kInsert,  // puts new keys, in ascending order
  kFill,    // puts each key once
  kClean,   // deletes each key once
};

struct Dataset {
  std::string prefix = "bench/";
  uint32_t keys = 0;
  size_t value_bytes = 0;
  bool zipfian = false;
  bool check = true;
  uint64_t seed = 0;
  std::chrono::milliseconds ttl{0};  // of each put; only for a mix that reads nothing
};

// One operation, from its choice to its answer.
struct Step {
  enum class Kind : uint8_t { kGet, kGetThenPut, kPut, kScan, kDelete };

  Kind kind = Kind::kGet;
  uint32_t index = 0;        // of the key; for a scan, of the next key to come
  uint32_t end_index = 0;    // scan
  uint32_t stamp = 0;        // put
  uint64_t min_version = 0;  // get
};

// A value is made from its key's index and a stamp that no recent put has had, and begins with
// both. So any run can check the values that another left. Within a run, a get must also be no
// older than any put that was answered before it was sent.
//
// Not thread-safe, but the const methods may run beside each other.
class Workload {
 public:
  explicit Workload(Dataset dataset);

  [[nodiscard]] const Dataset& dataset() const { return dataset_; }
  // With those that were inserted.
  [[nodiscard]] uint32_t keys() const { return latest_.size(); }

  void Begin(Mix mix);
  // False once a fill or a clean has had every key.
  bool Next(Step& step);

  void WriteKey(uint32_t index, std::string& key) const;
  // Call one of these as the step is sent.
  void PrepareGet(Step& step) const { step.min_version = latest_[step.index].version; }
  void PreparePut(Step& step, std::string& value);

  void OnPut(const Step& step, uint64_t version);
  // These fail with kInternal, and name the key. A missing key has version 0.
  absl::Status CheckGet(const Step& step, std::string_view value, uint64_t version) const;
  absl::Status CheckScanEntry(Step& step, std::string_view key, std::string_view value,
                              uint64_t version) const;
  absl::Status CheckScanEnd(const Step& step) const;

 private:
  struct Write {
    uint64_t version = 0;
    uint32_t stamp = 0;
  };

  uint32_t Below(uint32_t bound) { return (random_() >> 32) * bound >> 32; }
  Step Choose(Step::Kind kind);
  Step Insert();
  absl::Status Wrong(uint32_t index, std::string_view how) const;

  const Dataset dataset_;
  std::mt19937_64 random_;
  absl::zipf_distribution<uint32_t> ranks_;
  Mix mix_ = Mix::kGet;
  uint32_t cursor_ = 0;
  uint32_t readable_keys_;  // every key below this has been stored
  uint32_t last_stamp_;
  std::vector<Write> latest_;  // each key's newest answered put
};

}  // namespace pangolin::load
