// Backups of a nearly full store that meanwhile grows, is damaged, and takes large and small
// writes.
#include <thread>
#include <vector>

#include "engine/pool/growth.h"
#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

class BusyStoreTest : public StoreInFile {
 protected:
  static constexpr int kPairs = 3;

  static std::string Head(int pair) { return absl::StrFormat("a%d", pair); }
  static std::string Body(int pair) { return absl::StrFormat("z%d", pair); }

  // A head gives its body's size and byte. The two are written together, and lie far apart.
  static bool Agree(const std::string& head, const std::string& body) {
    return head == absl::StrCat(body.size(), body.substr(0, 1)) &&
           body.find_first_not_of(body[0]) == std::string::npos;
  }

  void WritePair(int pair, size_t body_bytes, char byte) {
    OwnedBatch work;
    work.batch.atomic = true;
    work.Add(Operation::Kind::kPut, Body(pair), std::string(body_bytes, byte));
    work.Add(Operation::Kind::kPut, Head(pair), absl::StrCat(body_bytes, std::string(1, byte)));
    work.RunOn(*store_);
    EXPECT_TRUE(work.batch.status.ok() || absl::IsResourceExhausted(work.batch.status))
        << work.batch.status;
  }

  void ReadPair(int pair) {
    OwnedBatch work;
    work.batch.atomic = true;
    work.Add(Operation::Kind::kGet, Body(pair));
    work.Add(Operation::Kind::kGet, Head(pair));
    work.RunOn(*store_);
    ASSERT_OK(work.batch.status);
    EXPECT_TRUE(Agree(work.batch.results[1].value, work.batch.results[0].value));
  }

  // Garbage that only reaping and compaction turn into room.
  void Litter(std::mt19937_64& random) {
    OwnedBatch work;
    for (int count = 0; count < 20; ++count) {
      work.Add(Operation::Kind::kPut, absl::StrCat("m", random() % 400),
               std::string(random() % 9000, 'm'))
          .ttl_millis = 1 + random() % 50;
    }
    work.RunOn(*store_);
    ++now_;
  }

  template <typename Work>
  void KeepDoing(Work work) {
    threads_.emplace_back([work, seed = random_()](const std::stop_token& stop) {
      for (std::mt19937_64 random(seed); !stop.stop_requested();) work(random);
    });
  }

  std::vector<std::jthread> threads_;
};

TEST_F(BusyStoreTest, EveryBackupIsOneWholeMoment) {
  Create(kMinPoolBytes);
  Pool& pool = store_->pool();
  Engine& engine = EngineOf(pool);
  // Quicker than filling most of it.
  ASSERT_TRUE(engine.heap.ClaimExtent(engine.volume.geometry.chunk_count() - 130));
  constexpr uint64_t kQuietKeys = 500;
  ASSERT_EQ(PutMany(0, kQuietKeys, 1000), kQuietKeys);
  for (int pair = 0; pair < kPairs; ++pair) WritePair(pair, 1, 'a');

  for (const size_t max_bytes : {3 * kMiB, 60 * kKiB}) {
    KeepDoing([this, max_bytes](std::mt19937_64& random) {
      WritePair(static_cast<int>(random() % kPairs), 1 + random() % max_bytes,
                static_cast<char>('a' + random() % 26));
      std::this_thread::sleep_for(std::chrono::microseconds(kGiB / max_bytes));
    });
  }
  KeepDoing([this](std::mt19937_64& random) { Litter(random); });
  KeepDoing([this](std::mt19937_64& random) { ReadPair(static_cast<int>(random() % kPairs)); });

  for (int round = 0; round < 12; ++round) {
    const auto backup = Must(Backup::Start(*store_, {128 * kKiB, folder_.path()}));
    std::string file;
    Advance(*backup, file);
    if (round % 3 == 2) {
      const uint64_t pool_bytes = engine.volume.geometry.end() + 30 * kChunkBytes;
      ASSERT_OK(AppendZones(pool.impl(), std::array<uint32_t, 1>{30}, pool_bytes));
    }
#ifndef __SANITIZE_THREAD__  // damage races with readers by its nature, and checksums judge them
    const std::string victim = Key(random_() % kQuietKeys);
    const auto kind = round % 2 == 0 ? FaultKind::kMediaError : FaultKind::kScribble;
    ASSERT_OK(store_->InjectFault({kind, victim, 0, random_() | 1}));
#endif
    const Contents contents = Must(Decode(Finish(*backup, file)));
    ScrubAll(*store_);

    ASSERT_EQ(contents.report.totals.keys_lost + contents.report.totals.lost_index_nodes, 0);
    for (uint64_t key = 0; key < kQuietKeys; ++key)
      ASSERT_TRUE(contents.records.contains(Key(key)));
    for (int pair = 0; pair < kPairs; ++pair) {
      EXPECT_TRUE(
          Agree(contents.records.at(Head(pair)).value, contents.records.at(Body(pair)).value));
    }
  }
  threads_.clear();
  EXPECT_OK(CheckNow(*store_));
  EXPECT_EQ(pool.GetStatus().health, Health::kOk);
}

}  // namespace
}  // namespace pangolin::test
