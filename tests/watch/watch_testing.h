// A small store with a clock of its own, and watches of it.
#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include <absl/strings/str_cat.h>
#include <gmock/gmock.h>

#include "tests/support/damage.h"
#include "tests/support/watched_copy.h"

namespace pangolin::test {

using Kind = Operation::Kind;
using Lines = std::vector<std::string>;

// Such as "put key=value", with only the size of a long value.
inline Lines Describe(const WatchPage& page) {
  Lines lines;
  for (const auto& [kind, entry] : page.changes) {
    const std::string value =
        entry.value.size() > 20 ? absl::StrCat(entry.value.size(), " bytes") : entry.value;
    lines.push_back(kind == Change::Kind::kPut      ? absl::StrCat("put ", entry.key, "=", value)
                    : kind == Change::Kind::kDelete ? "delete " + entry.key
                                                    : "expire " + entry.key);
  }
  return lines;
}

inline absl::StatusOr<Lines> WatchedSince(Store& store, const std::string& position,
                                          WatchOptions options = {}) {
  options.resume_after = position;
  PGL_ASSIGN_OR_RETURN(const auto watcher, Watcher::Start(store, std::move(options)));
  Lines all;
  for (bool caught_up = false; !caught_up;) {
    PGL_ASSIGN_OR_RETURN(const WatchPage page, watcher->Next());
    for (std::string& line : Describe(page)) all.push_back(std::move(line));
    caught_up = page.caught_up;
  }
  return all;
}

class WatchedStore : public testing::Test {
 protected:
  static constexpr uint64_t kBandBytes = 256 * kKiB;

  absl::Status TryOpen(std::optional<uint64_t> history_bytes, uint64_t buffer_bytes = 4 * kMiB) {
    store_.reset();
    PGL_ASSIGN_OR_RETURN(store_,
                         Store::Open(OpenPool(*media_), {.clock = [this] { return now_.load(); },
                                                         .reap_in_background = false,
                                                         .history_bytes = history_bytes,
                                                         .watch_buffer_bytes = buffer_bytes}));
    return absl::OkStatus();
  }
  void Open(std::optional<uint64_t> history_bytes, uint64_t buffer_bytes = 4 * kMiB) {
    const absl::Status status = TryOpen(history_bytes, buffer_bytes);
    if (!status.ok()) throw std::runtime_error(status.ToString());
  }

  // One that has caught up, and is waiting.
  std::unique_ptr<Watcher> Watch(WatchOptions options = {}) {
    std::unique_ptr<Watcher> watcher = Must(Watcher::Start(*store_, std::move(options)));
    EXPECT_TRUE(Must(watcher->Next()).caught_up);
    return watcher;
  }
  std::string Now() { return Must(Watch()->Next()).position; }

  absl::StatusOr<Lines> Since(const std::string& position, WatchOptions options = {}) {
    return WatchedSince(*store_, position, std::move(options));
  }

  void Put(const std::string& key, const std::string& value, uint64_t ttl_millis = 0) {
    OwnedBatch work;
    work.Add(Kind::kPut, key, value).ttl_millis = ttl_millis;
    work.RunOn(*store_);
    ASSERT_OK(work.batch.results[0].status);
  }
  void WriteAbout(uint64_t bytes) {
    for (uint64_t left = bytes / 4000; left > 0; --left) Put("filler", std::string(4000, 'f'));
  }
  // Returns how many keys it took.
  uint64_t FillPool() {
    uint64_t count = 0;
    for (const size_t size : {30'000, 3000, 200, 10}) {
      while (store_->Put(absl::StrCat("full/", count), std::string(size, 'x')).ok()) ++count;
    }
    return count;
  }

  std::atomic<uint64_t> now_ = 1000;
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({320}, 16));
  std::unique_ptr<Store> store_;
};

}  // namespace pangolin::test
