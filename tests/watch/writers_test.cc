// Watchers beside real threads that write.
#include <atomic>
#include <chrono>
#include <thread>

#include "tests/watch/watch_testing.h"

namespace pangolin::test {
namespace {

constexpr int kAccounts = 40;
constexpr int64_t kBalance = 1000;

std::string Account(uint64_t number) { return absl::StrCat("account", number); }

int64_t TotalOf(const RawStore& contents) {
  int64_t total = 0;
  for (int i = 0; i < kAccounts; ++i) total += std::stoll(contents.at(Account(i)).value);
  return total;
}

struct Medium {
  SimulatedMedia::Model model;
  uint64_t history_bytes;
  uint64_t buffer_bytes;
};

class WatchedTransfers : public WatchedStore, public testing::WithParamInterface<Medium> {
 protected:
  // The padding makes the existing keys several pages.
  static std::string Padded(int64_t balance) {
    return absl::StrCat(balance, std::string(500, ' '));
  }

  void Transfer(std::mt19937_64& random) {
    const uint64_t from = random() % kAccounts;
    OwnedBatch read;
    read.Add(Kind::kGet, Account(from));
    read.Add(Kind::kGet, Account((from + 1 + random() % (kAccounts - 1)) % kAccounts));
    read.RunOn(*store_);
    OwnedBatch write;
    write.batch.atomic = true;
    for (const int i : {0, 1}) {
      const Result& old = read.batch.results[i];
      write
          .Add(Kind::kPut, std::string(read.batch.operations[i].key),
               Padded(std::stoll(old.value) + (i == 0 ? -7 : 7)))
          .expected_version = old.version;
    }
    write.Add(random() % 2 == 0 ? Kind::kDelete : Kind::kPut, absl::StrCat("note", random() % 400),
              std::string(random() % 200 == 0 ? 70'000 : 10, 'n'));
    write.RunOn(*store_);
    if (absl::IsAborted(write.batch.status)) return;
    ASSERT_OK(write.batch.status);
  }

  // It reconnects now and then, and begins again if it has fallen behind.
  void KeepCopy(uint64_t seed, WatchedCopy& copy) {
    std::mt19937_64 random(seed);
    while (!done_) {
      absl::StatusOr<std::unique_ptr<Watcher>> watcher = copy.Watch(*store_);
      absl::Status status = watcher.status();
      while (status.ok() && random() % 20 != 0) {
        absl::StatusOr<WatchPage> page = (*watcher)->Next(std::chrono::milliseconds(1));
        status = page.ok() ? copy.Take(*std::move(page)) : page.status();
        if (!copy.position().empty()) {
          ASSERT_EQ(TotalOf(copy.contents()), kAccounts * kBalance);
          ++checks_;
        }
      }
      if (absl::IsOutOfRange(status) || random() % 10 == 0) copy = WatchedCopy();
      ASSERT_TRUE(status.ok() || absl::IsOutOfRange(status)) << status;
    }
  }

  std::atomic<bool> done_ = false;
  std::atomic<int> checks_ = 0;
};

TEST_P(WatchedTransfers, AlwaysAddUpInACopy) {
  const uint64_t seed = Seed();
  media_ = NewMedia(SmallLayout({320}, 4), GetParam().model);
  Open(GetParam().history_bytes, GetParam().buffer_bytes);
  for (int i = 0; i < kAccounts; ++i) Put(Account(i), Padded(kBalance));
  for (int i = 0; i < 400; ++i) Put(absl::StrCat("note", i, "."), std::string(4000, 'n'));
  std::array<WatchedCopy, 2> copies;
  {
    std::vector<std::jthread> watchers;
    for (size_t i = 0; i < copies.size(); ++i) {
      watchers.emplace_back([&, i] { KeepCopy(seed + i, copies[i]); });
    }
    std::vector<std::jthread> writers;
    for (uint64_t i = 0; i < 4; ++i) {
      writers.emplace_back([&, i] {
        std::mt19937_64 random(seed + 10 + i);
        for (int count = 0; count < 20'000 && (count < (kSanitized ? 150 : 1500) || checks_ < 10);
             ++count) {
          Transfer(random);
        }
      });
    }
    writers.clear();
    done_ = true;
  }
  EXPECT_GE(checks_, 10);
  for (WatchedCopy& copy : copies) {
    absl::Status status = copy.CatchUp(*store_);
    if (absl::IsOutOfRange(status)) status = (copy = WatchedCopy()).CatchUp(*store_);
    ASSERT_OK(status);
    EXPECT_TRUE(copy.contents() == Must(CheckNow(*store_)));
  }
}

INSTANTIATE_TEST_SUITE_P(Media, WatchedTransfers,
                         testing::Values(Medium{SimulatedMedia::Model::kPmem, 0, kMiB},
                                         Medium{SimulatedMedia::Model::kPmem, 256 * kKiB, 0},
                                         Medium{SimulatedMedia::Model::kFile, 4 * kMiB, 8 * kKiB}));

}  // namespace
}  // namespace pangolin::test
