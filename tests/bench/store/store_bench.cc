// Measures the embedded store. It uses only what release 0.2.0 has too, and builds against both.
//
//   store_bench [--directory=/dev/shm] [--keys=N] [--seconds=S] [--inserts=N] [CASE...]
//
// It stores the keys, says so on a line, and runs the cases: those given, or else one for each line
// of its input. Each prints a line of JSON. A case is WORK/BATCH/THREADS, such as overwrite/64/2.
// The works are get, overwrite, zipf_get, zipf_overwrite, scan, insert and expiring.
#include <sched.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <future>
#include <iostream>
#include <latch>
#include <map>
#include <random>
#include <thread>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>
#include <absl/random/zipf_distribution.h>
#include <absl/strings/numbers.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_split.h>

#include "tests/bench/library/medium.h"
#include "tests/bench/store/caller.h"

ABSL_FLAG(std::string, directory, "/dev/shm", "for the pool: tmpfs or a DAX mount");
ABSL_FLAG(uint32_t, keys, 1'000'000, "stored at the start; gets and overwrites pick from these");
ABSL_FLAG(double, seconds, 1, "the length of a case; four times this for expiring");
ABSL_FLAG(uint32_t, inserts, 200'000,
          "the length of an insert case. The keys stay, and the pool has room for eight cases");
ABSL_FLAG(uint64_t, seed, 1, "of the order of accesses");

namespace pangolin::bench {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

constexpr uint64_t kTtlMillis = 200;
constexpr uint64_t kPoolBytesPerKey = 320;
constexpr size_t kZipfDraws = size_t{1} << 21;
// Between two looks at the clock or at a counter that the threads share.
constexpr uint64_t kStride = 256;

enum class Work : uint8_t { kGet, kOverwrite, kZipfGet, kZipfOverwrite, kScan, kInsert, kExpiring };

struct Case {
  Work work = Work::kGet;
  uint32_t batch = 0;
  uint32_t threads = 0;
};

Case ParseCase(const std::string& name) {
  using enum Work;
  const std::map<std::string, Work> works = {
      {"get", kGet},          {"overwrite", kOverwrite},
      {"zipf_get", kZipfGet}, {"zipf_overwrite", kZipfOverwrite},
      {"scan", kScan},        {"insert", kInsert},
      {"expiring", kExpiring}};
  const std::vector<std::string> parts = absl::StrSplit(name, '/');
  Case parsed;
  if (parts.size() != 3 || !works.contains(parts[0]) ||
      !absl::SimpleAtoi(parts[1], &parsed.batch) || !absl::SimpleAtoi(parts[2], &parsed.threads) ||
      parsed.batch == 0 || kStride % parsed.batch != 0 || parsed.threads == 0 ||
      parsed.threads > CPU_SETSIZE) {
    throw std::runtime_error(
        name + " is no case. Give WORK/BATCH/THREADS, such as get/64/2: the work is get, " +
        "overwrite, zipf_get, zipf_overwrite, scan, insert or expiring, and the batch divides 256");
  }
  parsed.work = works.at(parts[0]);
  return parsed;
}

// A short run would be over before the scheduler had spread its threads.
void MoveToCore(uint32_t place) {
  cpu_set_t allowed;
  Require(sched_getaffinity(0, sizeof allowed, &allowed) == 0, "cannot list the cores");
  place %= CPU_COUNT(&allowed);
  int core = 0;
  while (!CPU_ISSET(core, &allowed) || place-- > 0) ++core;
  CPU_ZERO(&allowed);
  CPU_SET(core, &allowed);
  Require(sched_setaffinity(0, sizeof allowed, &allowed) == 0, "cannot move to a core");
}

class Bench {
 public:
  Bench() {
    const uint64_t room = keys_ + uint64_t{8} * absl::GetFlag(FLAGS_inserts);
    auto pool = Pool::Create(nursery_.path() + "/pool",
                             kMinPoolBytes + room * kPoolBytesPerKey / kMiB * kMiB);
    Require(pool.status());
    WarmMappings(nursery_.path());
    auto store = Store::Open(*std::move(pool));
    Require(store.status());
    store_ = *std::move(store);
    Run({Work::kInsert, 64, 1}, keys_);
  }

  void Measure(const std::string& name) {
    const Case which = ParseCase(name);
    if (which.work == Work::kZipfGet || which.work == Work::kZipfOverwrite) DrawZipf();
    const uint64_t keys_before = store_->key_count();
    most_keys_ = keys_before;
    const double rate = Run(which, absl::GetFlag(FLAGS_inserts));
    std::cout << absl::StrFormat(R"({"case": "%s", "per_second": %.0f, "most_keys_added": %d})",
                                 name, rate, most_keys_ - keys_before)
              << std::endl;
  }

 private:
  // Returns operations a second.
  double Run(const Case& which, uint64_t inserts) {
    const uint64_t keys_before = store_->key_count();
    end_of_inserts_ = next_new_ + inserts;
    std::latch ready(which.threads);
    std::vector<std::future<Share>> threads;
    threads.reserve(which.threads);
    for (uint32_t i = 0; i < which.threads; ++i) {
      threads.push_back(std::async(std::launch::async, [&, i, seed = ++seed_] {
        ready.count_down();
        if (which.threads > 1) MoveToCore(i);
        Caller caller(*store_, which.batch, seed);
        ready.wait();
        return RunThread(which, caller, i == 0);
      }));
    }
    Share all{.start = Clock::time_point::max()};
    for (auto& thread : threads) {
      const Share share = thread.get();
      all = {all.operations + share.operations, std::min(all.start, share.start),
             std::max(all.end, share.end)};
    }
    if (which.work == Work::kExpiring) {
      std::this_thread::sleep_for(std::chrono::milliseconds(kTtlMillis + 10));
      const auto give_up = Clock::now() + std::chrono::minutes(1);
      while (store_->key_count() > keys_before && Clock::now() < give_up) {
        Require(store_->ReapExpired().status());
      }
    }
    Require(store_->key_count() == keys_before + (which.work == Work::kInsert ? all.operations : 0),
            "the store holds a wrong number of keys");
    return all.operations / Seconds(all.end - all.start).count();
  }

  struct Share {
    uint64_t operations = 0;
    Clock::time_point start;
    Clock::time_point end;
  };

  Share RunThread(const Case& which, Caller& caller, bool counts_keys) {
    using enum Work;
    const bool adds = which.work == kInsert || which.work == kExpiring;
    // Keys begin to expire only after their time to live.
    const Seconds length((which.work == kExpiring ? 4 : 1) * absl::GetFlag(FLAGS_seconds));
    uint64_t number = 0;
    size_t draw = caller.Random();
    const auto uniform = [&] { return caller.Below(keys_); };
    const auto zipfian = [&] { return zipf_[++draw % kZipfDraws]; };
    const auto fresh = [&] { return number++; };
    Share share{.start = Clock::now()};
    for (share.end = share.start; which.work == kInsert || share.end - share.start < length;
         share.end = Clock::now()) {
      if (adds) number = next_new_.fetch_add(kStride);
      if (which.work == kInsert && number >= end_of_inserts_) break;
      for (uint64_t done = 0; done < kStride; done += which.batch) {
        size_t count = which.batch;
        switch (which.work) {
          case kGet:
            caller.Get(uniform);
            break;
          case kOverwrite:
            caller.Put(uniform);
            break;
          case kZipfGet:
            caller.Get(zipfian);
            break;
          case kZipfOverwrite:
            caller.Put(zipfian);
            break;
          case kScan:
            count = caller.Scan(uniform());
            break;
          case kInsert:
          case kExpiring:
            caller.Put(fresh, which.work == kExpiring ? kTtlMillis : 0);
            break;
        }
        share.operations += count;
      }
      if (adds && counts_keys) most_keys_ = std::max(most_keys_, store_->key_count());
    }
    return share;
  }

  // Ahead of time, since a draw costs a good part of a get.
  void DrawZipf() {
    std::mt19937_64 random(seed_);
    // YCSB has 0.99, but Abseil takes only exponents above 1.
    absl::zipf_distribution<uint32_t> ranks(keys_ - 1, 1.001);
    // The prime keeps the records of the hot keys from being neighbours.
    while (zipf_.size() < kZipfDraws) {
      zipf_.push_back(ranks(random) * uint64_t{2'654'435'761} % keys_);
    }
  }

  const uint32_t keys_ = absl::GetFlag(FLAGS_keys);
  uint64_t seed_ = absl::GetFlag(FLAGS_seed) << 32;
  Nursery nursery_{absl::GetFlag(FLAGS_directory)};
  std::unique_ptr<Store> store_;
  std::vector<uint32_t> zipf_;
  uint64_t end_of_inserts_ = 0;
  alignas(64) std::atomic<uint64_t> next_new_ = 0;
  uint64_t most_keys_ = 0;
};

void Main(std::span<char* const> cases) {
  Require(absl::GetFlag(FLAGS_keys) >= 2 && absl::GetFlag(FLAGS_inserts) > 0 &&
              absl::GetFlag(FLAGS_seconds) > 0,
          "--keys is at least 2, and --inserts and --seconds are above 0");
  for (const char* name : cases) ParseCase(name);
  EmulatePmemOnTmpfs(absl::GetFlag(FLAGS_directory));
  Bench bench;
  std::cout << absl::StrFormat(R"({"keys": %d, "seed": %d})", absl::GetFlag(FLAGS_keys),
                               absl::GetFlag(FLAGS_seed))
            << std::endl;
  for (const char* name : cases) bench.Measure(name);
  if (!cases.empty()) return;
  for (std::string name; std::getline(std::cin, name);) bench.Measure(name);
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  const std::vector<char*> words = absl::ParseCommandLine(argc, argv);
  try {
    pangolin::bench::Main(std::span(words).subspan(1));
  } catch (const std::exception& error) {
    std::cerr << "store_bench: " << error.what() << '\n';
    return 1;
  }
  return 0;
}
