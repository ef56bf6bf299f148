// Small stores that are copies of each other, with the test in the place of the daemon.
#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include <pangolin/internal/replica.h>

#include "tests/watch/watch_testing.h"

namespace pangolin::test {

inline constexpr uint64_t kBand = 256 * kKiB;
inline constexpr uint64_t kNoLimit = uint64_t{1} << 40;

using Records = std::map<std::string, std::tuple<std::string, uint64_t, uint64_t>>;

struct Copy {
  explicit Copy(std::unique_ptr<SimulatedMedia> own_media) : media(std::move(own_media)) { Open(); }
  // With an empty log.
  explicit Copy(uint64_t history_bytes = 4 * kBand,
                SimulatedMedia::Model model = SimulatedMedia::Model::kPmem)
      : Copy(NewMedia(SmallLayout({320}, 16), model)) {
    EXPECT_OK(replica->ResizeHistory(history_bytes));
    EXPECT_OK(replica->Restart({1, 1}));
  }

  void Close() {
    replica.reset();
    store.reset();
  }
  void Open() {
    Close();
    store = OpenStore(*media, [this] { return now.load(); });
    const auto fetch = [this](const KeySpan& span, LogPosition) -> absl::StatusOr<RecordPage> {
      if (source == nullptr) return without_source;
      return source->replica->ReadPage(span, kMiB, false);
    };
    replica = std::make_unique<Replica>(*store, Replica::Hooks{[] {}, fetch});
  }

  // As if the other nodes acknowledged everything up to `committed`.
  void Allow(uint64_t committed = kNoLimit, uint64_t spare_bytes = 0) const {
    replica->Limit({committed, committed, replica->history_blocks(), spare_bytes, true});
  }
  void Lead(uint32_t tag) const {
    Allow();
    EXPECT_OK(replica->Lead(tag));
  }
  void Follow() const { replica->Follow(absl::UnavailableError("deposed")); }

  [[nodiscard]] std::vector<ShippedEntry> After(LogPosition position) const {
    std::vector<ShippedEntry> entries;
    EXPECT_OK(replica->ReadLog(position, SIZE_MAX, entries));
    return entries;
  }
  void CatchUpWith(const Copy& other) const {
    EXPECT_OK(replica->Append(other.After(replica->head())));
    EXPECT_EQ(replica->head(), other.replica->head());
  }

  [[nodiscard]] Records All() const {
    Records all;
    KeySpan rest;
    do {
      RecordPage page = Must(replica->ReadPage(rest, 64 * kKiB, false));
      for (const ScanEntry& entry : page.records) {
        all[entry.key] = {entry.value, entry.version, entry.expire_unix_millis};
      }
      rest.first = page.span.end;
    } while (!rest.first.empty());
    return all;
  }

  // One commit of a few puts and deletes. Some values are large, and some expire.
  void WriteSome(std::mt19937_64& random, size_t largest = 100'000) {
    OwnedBatch work;
    work.batch.atomic = true;
    for (uint64_t left = 1 + random() % 4; left > 0; --left) {
      const std::string key = absl::StrCat("key", random() % 40);
      if (random() % 4 == 0) {
        work.Add(Kind::kDelete, key);
      } else {
        const size_t bytes = random() % (random() % 12 == 0 ? largest : 600);
        work.Add(Kind::kPut, key, RandomBytes(random, bytes)).ttl_millis =
            random() % 4 == 0 ? 1 + random() % 50 : 0;
      }
    }
    work.RunOn(*store);
    EXPECT_OK(work.batch.status);
    ++now;
  }

  std::atomic<uint64_t> now = 1000;
  const Copy* source = nullptr;  // of lost keys
  absl::Status without_source = absl::DataLossError("there is no other copy");
  std::unique_ptr<SimulatedMedia> media;
  std::unique_ptr<Store> store;
  std::unique_ptr<Replica> replica;
};

inline std::string PositionNow(Store& store) {
  return Must(Must(Watcher::Start(store))->Next()).position;
}

}  // namespace pangolin::test
