// Measures one embedded store on a disk, and prints a line of JSON.
//
//   disk_bench [--engine=pangolin] [--directory=/var/tmp] [--keys=N] [--seconds=S]
//
// It stores the keys. Then four threads overwrite random ones in batches of 64, and one reads some.
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <exception>
#include <fstream>
#include <future>
#include <iostream>
#include <vector>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>
#include <absl/strings/str_format.h>

#include "tests/bench/disk/engines.h"
#include "tests/bench/library/medium.h"
#include "tests/bench/store/caller.h"

ABSL_FLAG(std::string, engine, "pangolin", "or rocksdb, or lmdb");
ABSL_FLAG(std::string, directory, "/var/tmp", "on the disk");
ABSL_FLAG(uint32_t, keys, 1'000'000, "stored at the start");
ABSL_FLAG(double, seconds, 30, "the length of the overwrites; the gets take a twentieth of it");

namespace pangolin::bench {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

constexpr int kThreads = 4;
constexpr size_t kBatch = 64;

// By anybody, the file system's journal included. Zero if the folder is on no block device.
uint64_t BytesWrittenToDeviceOf(const std::string& folder) {
  constexpr int kPlaceOfSectorsWritten = 7;
  struct stat info {};
  Require(stat(folder.c_str(), &info) == 0, "cannot find the directory's device");
  std::ifstream fields(
      absl::StrFormat("/sys/dev/block/%d:%d/stat", major(info.st_dev), minor(info.st_dev)));
  uint64_t sectors = 0;
  for (int place = 0; place < kPlaceOfSectorsWritten; ++place) fields >> sectors;
  return sectors * 512;
}

class Writer {
 public:
  Writer(Engine& engine, uint64_t seed) : engine_(engine), random_(Scramble(seed)) {}

  uint32_t Below(uint32_t bound) { return (Scramble(random_ += kGoldenRatio) >> 32) * bound >> 32; }

  void Put(std::span<const uint32_t> numbers) {
    keys_.resize(numbers.size());
    values_.resize(numbers.size());
    pairs_.clear();
    for (size_t i = 0; i < numbers.size(); ++i) {
      pairs_.emplace_back(keys_[i].Make(numbers[i]),
                          values_[i].Make(numbers[i], Scramble(random_ += kGoldenRatio)));
    }
    engine_.Put(pairs_);
  }

 private:
  Engine& engine_;
  uint64_t random_;
  std::vector<Key> keys_;
  std::vector<Value> values_;
  std::vector<Engine::Pair> pairs_;
};

// In the order of the keys, which every store takes fastest.
void Fill(Engine& engine, uint32_t keys) {
  constexpr size_t kFillBatch = 4096;
  std::vector<std::pair<std::array<char, kKeyBytes>, uint32_t>> sorted(keys);
  for (uint32_t number = 0; number < keys; ++number) {
    Key().Make(number).copy(sorted[number].first.data(), kKeyBytes);
    sorted[number].second = number;
  }
  std::ranges::sort(sorted);
  Writer writer(engine, 0);
  std::vector<uint32_t> numbers;
  for (const auto& entry : sorted) {
    numbers.push_back(entry.second);
    if (numbers.size() < kFillBatch && &entry != &sorted.back()) continue;
    writer.Put(numbers);
    numbers.clear();
  }
}

struct Share {
  uint64_t puts = 0;
  Seconds longest{};
};

Share Overwrite(Engine& engine, uint32_t keys, uint64_t seed, Clock::time_point end) {
  Writer writer(engine, seed);
  std::array<uint32_t, kBatch> numbers{};
  Share share;
  for (Clock::time_point now = Clock::now(); now < end; share.puts += kBatch) {
    for (uint32_t& number : numbers) number = writer.Below(keys);
    writer.Put(numbers);
    const Clock::time_point before = std::exchange(now, Clock::now());
    share.longest = std::max<Seconds>(share.longest, now - before);
  }
  return share;
}

double GetsPerSecond(Engine& engine, uint32_t keys, Seconds length) {
  Writer picker(engine, kThreads + 1);
  Key key;
  uint64_t gets = 0;
  const Clock::time_point start = Clock::now();
  for (; Clock::now() - start < length; gets += kBatch) {
    for (size_t i = 0; i < kBatch; ++i) {
      const std::string_view text = key.Make(picker.Below(keys));
      Require(Value::Belongs(engine.Get(text), text), "a get gave a wrong answer");
    }
  }
  return gets / Seconds(Clock::now() - start).count();
}

void Main() {
  const uint32_t keys = absl::GetFlag(FLAGS_keys);
  const Seconds length(absl::GetFlag(FLAGS_seconds));
  Require(keys > 0 && length.count() > 0, "--keys and --seconds are above 0");
  const Nursery nursery(absl::GetFlag(FLAGS_directory));
  std::unique_ptr<Engine> engine = MakeEngine(absl::GetFlag(FLAGS_engine), nursery.path(), keys);
  Fill(*engine, keys);
  sync();

  const uint64_t written_before = BytesWrittenToDeviceOf(nursery.path());
  const Clock::time_point start = Clock::now();
  const Clock::time_point end = start + std::chrono::duration_cast<Clock::duration>(length);
  std::array<std::future<Share>, kThreads> threads;
  for (int i = 0; i < kThreads; ++i) {
    threads[i] = std::async(std::launch::async, Overwrite, std::ref(*engine), keys, i + 1, end);
  }
  Share all;
  for (std::future<Share>& thread : threads) {
    const Share share = thread.get();
    all = {all.puts + share.puts, std::max(all.longest, share.longest)};
  }
  const double puts_per_second = all.puts / Seconds(Clock::now() - start).count();
  const double gets_per_second = GetsPerSecond(*engine, keys, length / 20);
  engine.reset();  // so that what it still owes the device is counted
  sync();
  std::cout << absl::StrFormat(
      R"({"puts": %.0f, "longest_millis": %.1f, "bytes_per_put": %d, "gets": %.0f})"
      "\n",
      puts_per_second, 1000 * all.longest.count(),
      (BytesWrittenToDeviceOf(nursery.path()) - written_before) / all.puts, gets_per_second);
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  absl::ParseCommandLine(argc, argv);
  try {
    pangolin::bench::Main();
  } catch (const std::exception& error) {
    std::cerr << "disk_bench: " << error.what() << '\n';
    return 1;
  }
  return 0;
}
