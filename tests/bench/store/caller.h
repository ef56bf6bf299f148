// One thread's calls of the store, with every answer checked.
#pragma once

#include <cstdint>
#include <span>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include <pangolin/store.h>

#include "tests/bench/store/records.h"

namespace pangolin::bench {

inline void Require(bool holds, const char* otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

inline void Require(const absl::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.ToString());
}

// `next` gives the number of each key. A batch of one is a call of Get or Put where that can do it.
class Caller {
 public:
  Caller(Store& store, size_t batch, uint64_t seed)
      : store_(store), keys_(batch), values_(batch), random_(Scramble(seed)) {
    batch_.operations.resize(batch);
  }

  uint64_t Random() { return Scramble(random_ += kGoldenRatio); }
  uint32_t Below(uint32_t bound) { return (Random() >> 32) * bound >> 32; }

  void Get(auto next) {
    if (keys_.size() == 1) {
      const std::string_view key = keys_[0].Make(next());
      const auto value = store_.Get(key);
      Require(value.status());
      Require(value->has_value() && Value::Belongs(**value, key), "a get gave a wrong answer");
      return;
    }
    for (size_t i = 0; i < keys_.size(); ++i) {
      batch_.operations[i] = {.kind = Operation::Kind::kGet, .key = keys_[i].Make(next())};
    }
    Execute();
    for (size_t i = 0; i < keys_.size(); ++i) {
      Require(Value::Belongs(batch_.results[i].value, batch_.operations[i].key),
              "a get gave a wrong answer");
    }
  }

  void Put(auto next, uint64_t ttl_millis = 0) {
    for (size_t i = 0; i < keys_.size(); ++i) {
      const uint64_t number = next();
      batch_.operations[i] = {.kind = Operation::Kind::kPut,
                              .key = keys_[i].Make(number),
                              .value = values_[i].Make(number, Random()),
                              .ttl_millis = ttl_millis};
    }
    if (keys_.size() == 1 && ttl_millis == 0) {
      Require(store_.Put(batch_.operations[0].key, batch_.operations[0].value).status());
    } else {
      Execute();
    }
  }

  // Reads a batch of entries from a key that is there, and returns how many: fewer at the end.
  size_t Scan(uint64_t first) {
    cursor_.options.start_key = keys_[0].Make(first);
    cursor_.last_key.reset();
    cursor_.done = false;
    const auto page = store_.Scan(cursor_, keys_.size(), size_t{1} << 20);
    Require(page.status());
    Require(!page->empty() && page->front().key == cursor_.options.start_key,
            "a scan missed its first key");
    std::string_view before;
    for (const ScanEntry& entry : *page) {
      Require(before < entry.key && Value::Belongs(entry.value, entry.key),
              "a scan gave a wrong answer");
      before = entry.key;
    }
    return page->size();
  }

 private:
  void Execute() {
    Batch* const batch = &batch_;
    store_.Execute({&batch, 1});
    Require(batch_.results.size() == keys_.size(), "a batch lacks results");
    for (const Result& result : batch_.results) Require(result.status);
  }

  Store& store_;
  std::vector<Key> keys_;
  std::vector<Value> values_;
  Batch batch_;
  ScanCursor cursor_;
  uint64_t random_;
};

}  // namespace pangolin::bench
