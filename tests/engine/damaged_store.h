// A store whose index has three levels, and ways to damage it one object at a time.
#pragma once

#include <set>
#include <string>
#include <thread>

#include <absl/strings/str_format.h>
#include <gmock/gmock.h>
#include <pangolin/transaction.h>

#include "engine/kv/read/reading.h"
#include "engine/kv/store_impl.h"
#include "engine/media/disk/disk_media.h"
#include "tests/support/damage.h"

namespace pangolin::test {

class DamagedStore : public testing::Test {
 protected:
  using Kind = Operation::Kind;
  static constexpr int kKeys = 1200;

  explicit DamagedStore(bool on_disk = false) : on_disk_(on_disk) { Reopen(); }

  static std::string Key(int number) { return absl::StrFormat("%080d", number); }

  void SetUp() override {
    for (int i = 0; i < kKeys; ++i) ASSERT_OK(Run(Kind::kPut, Key(i), 100, i % 5 == 0 ? 500 : 0));
    for (int i = 3; i < kKeys; i += 10) ASSERT_OK(Run(Kind::kDelete, Key(i)));
    for (int i = 4; i < kKeys; i += 10) ASSERT_OK(Run(Kind::kPut, Key(i), 300));
    ASSERT_OK(Run(Kind::kPut, Key(606), 100'000));
    ASSERT_EQ(PathTo(0).depth, 3);
  }

  // The model follows if it succeeds.
  absl::Status Run(Kind kind, const std::string& key, size_t size = 0, uint64_t ttl_millis = 0) {
    OwnedBatch work;
    work.Add(kind, key, RandomBytes(random_, size)).ttl_millis = ttl_millis;
    work.RunOn(*store_);
    if (!work.batch.results[0].status.ok()) return work.batch.results[0].status;
    return model_.Follow(work.batch, now_);
  }

  kv::Path PathTo(int number) {
    kv::Path path;
    EXPECT_OK(kv::Read(store_->impl().committed,
                       [&](kv::Reader& reader) { return reader.Descend(Key(number), path); }));
    return path;
  }
  ObjectId NodeAbove(int number, int level) {
    const kv::Path path = PathTo(number);
    return path.turns[path.depth - 1 - level].node;
  }
  ObjectId RecordOf(int number) { return PathTo(number).found.id(); }

  // Beyond repair, and with no harm to any other object.
  void Ruin(ObjectId id) {
    Engine& engine = EngineOf(store_->pool());
    ASSERT_OK(engine.journal.Checkpoint());
    const uint64_t at = static_cast<uint64_t>(id) + 16;
    media_->Scribble(at, AsBytes(RandomBytes(random_, 8)));
    media_->Scribble(engine.volume.geometry.ParityOf(at), AsBytes(RandomBytes(random_, 8)));
  }

  // Changes objects behind the store's back, under good checksums.
  void Forge(absl::FunctionRef<void(Transaction&)> change) {
    Transaction transaction(store_->pool());
    change(transaction);
    ASSERT_OK(transaction.Commit());
  }
  std::string BytesIn(ObjectId id) {
    ReadBuffer buffer;
    return std::string(AsText(Must(store_->pool().Read(id, buffer)).bytes));
  }
  void Overwrite(ObjectId id, const std::string& bytes) {
    Forge([&](Transaction& some) { CopyTo(Must(some.Open(id)).data(), AsBytes(bytes)); });
  }
  void Plant(uint32_t type, const std::string& bytes) {
    Forge([&](Transaction& some) {
      CopyTo(Must(some.Allocate(bytes.size(), type)).bytes.data(), AsBytes(bytes));
    });
  }

  // The numbers of the keys, there or not, that read as lost. All others must read right.
  std::set<int> LostNumbers() {
    std::set<int> lost;
    for (int i = 0; i < kKeys; ++i) {
      const absl::Status status = Run(Kind::kGet, Key(i));
      if (absl::IsDataLoss(status) && !store_->Get(Key(i)).ok()) {
        lost.insert(i);
      } else {
        EXPECT_OK(status) << i;
      }
    }
    return lost;
  }

  void Reopen(bool in_background = false, const PoolOptions& options = {}) {
    store_.reset();
    if (on_disk_) disk_ = MakeDiskMedia(*media_);
    store_ =
        Must(Store::Open(OpenPool(on_disk_ ? *disk_ : *media_, options),
                         {.clock = [&] { return now_; }, .reap_in_background = in_background}));
  }
  [[nodiscard]] PoolStatus status() const { return store_->pool().GetStatus(); }

  absl::Status Audit(absl::FunctionRef<bool()> go_on) {
    const auto outcome = store_->impl().auditor.Run(kv::Auditor::Mode::kScrub, go_on);
    return outcome.ok() ? outcome->obstacle : outcome.status();
  }

  static bool Eventually(absl::FunctionRef<bool()> holds) {
    for (int tries = 0; tries < 6000 && !holds(); ++tries) {
      std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
    return holds();
  }

  const bool on_disk_;
  uint64_t now_ = kFrozenMillis;
  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  std::unique_ptr<SimulatedMedia> media_ =
      NewMedia(SmallLayout({48}, 8, seed_),
               on_disk_ ? SimulatedMedia::Model::kFile : SimulatedMedia::Model::kPmem);
  std::unique_ptr<Media> disk_;
  std::unique_ptr<Store> store_;
  StoreModel model_;
};

}  // namespace pangolin::test
