// What the parts of library_bench share.
#pragma once

#include <malloc.h>

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include <benchmark/benchmark.h>

#include "tests/bench/library/pangolin_adapter.h"
#include "tests/bench/library/pmemobj_adapter.h"

namespace pangolin::bench {

struct Settings {
  std::string directory;
  uint64_t working_set_bytes = 0;
  uint64_t keys = 0;
  double scale = 1;  // of iteration counts
  uint64_t seed = 0;

  [[nodiscard]] int64_t Scaled(double iterations) const {
    return std::max<int64_t>(1, static_cast<int64_t>(iterations * scale));
  }
};

void RegisterTransactionCases(const Settings& settings);
void RegisterUpkeepCases(const Settings& settings);
void RegisterStructureCases(const Settings& settings);

inline Setup Pmemobj() { return {"pmemobj", Setup::Kind::kPmemobj}; }
inline Setup Replica() { return {"replica", Setup::Kind::kPmemobjReplica}; }
inline Setup Mode(std::string name, Protection protection) {
  return {.name = std::move(name), .format = {.protection = protection}};
}
inline Setup Full() { return Mode("full", Protection::kFull); }

// The peers, then the ladder of protection.
inline std::vector<Setup> Ladder() {
  return {Pmemobj(),
          Replica(),
          Mode("none", Protection::kNone),
          Mode("ml", Protection::kMl),
          Mode("mlp", Protection::kMlp),
          Mode("mlpc", Protection::kMlpc),
          Full()};
}

// Registers `body(state, std::type_identity<Library>())` for the library that `setup` names.
template <typename Body>
benchmark::internal::Benchmark* Register(const std::string& name, const Setup& setup, Body body) {
  const bool is_pangolin = setup.kind == Setup::Kind::kPangolin;
  const auto run = [=](benchmark::State& state) {
    if (is_pangolin) {
      body(state, std::type_identity<PangolinLibrary>());
    } else {
      body(state, std::type_identity<PmemobjLibrary>());
    }
  };
  return benchmark::RegisterBenchmark(name.c_str(), run);
}

// Keeps pools between repetitions, so that peers can take turns without being set up again.
class FixtureCache {
 public:
  static FixtureCache& Instance() {
    static FixtureCache cache;
    return cache;
  }

  // `key` must determine T and its arguments. `bytes` is what it takes of the medium.
  template <typename T, typename... Arguments>
  std::shared_ptr<T> Get(const std::string& key, uint64_t bytes, const Arguments&... arguments) {
    const std::scoped_lock lock(mutex_);
    if (!fixtures_.contains(key)) {
      if (bytes_ + bytes > kMaxBytes) ClearLocked();
      fixtures_[key] = std::make_shared<T>(arguments...);
      bytes_ += bytes;
    }
    return std::static_pointer_cast<T>(fixtures_[key]);
  }

  void Clear() {
    const std::scoped_lock lock(mutex_);
    ClearLocked();
  }

 private:
  static constexpr uint64_t kMaxBytes = 6144 * kMiB;

  void ClearLocked() {
    fixtures_.clear();
    bytes_ = 0;
  }

  std::mutex mutex_;
  std::map<std::string, std::shared_ptr<void>> fixtures_;
  uint64_t bytes_ = 0;
};

template <typename Work>
double SecondsFor(Work work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

// What the process holds from malloc, which is where both libraries keep their volatile state.
inline double HeapBytes() {
  const struct mallinfo2 info = mallinfo2();
  return static_cast<double>(info.uordblks + info.hblkhd);
}

}  // namespace pangolin::bench
