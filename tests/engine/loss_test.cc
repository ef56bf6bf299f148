// Damage that is past the promises costs only what it touches, and is never hidden.
#include <set>
#include <thread>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

class LossTest : public testing::Test {
 protected:
  void SetUp() override {
    for (int i = 0; i < 1500; ++i) Put(absl::StrCat("key", i), 300 + i % 3 * 200);
    for (int i = 0; i < 1500; i += 7) Delete(absl::StrCat("key", i));
    Put("large", 300'000);
  }

  void Run(Operation::Kind kind, const std::string& key, size_t size) {
    OwnedBatch work;
    work.Add(kind, key, RandomBytes(random_, size));
    work.RunOn(*store_);
    ASSERT_OK(work.batch.results[0].status);
    ASSERT_OK(model_.Follow(work.batch, kFrozenMillis));
  }
  void Put(const std::string& key, size_t size) { Run(Operation::Kind::kPut, key, size); }
  void Delete(const std::string& key) { Run(Operation::Kind::kDelete, key, 0); }

  [[nodiscard]] const Geometry& geometry() const {
    return EngineOf(store_->pool()).volume.geometry;
  }
  [[nodiscard]] Health health() const { return store_->pool().GetStatus().health; }

  uint64_t OffsetOfObject(uint32_t type, const std::string& containing) {
    for (const auto& [offset, object] : Must(CheckNow(store_->pool())).objects) {
      if (object.type == type && object.bytes.find(containing) != std::string::npos) return offset;
    }
    throw std::runtime_error("no such object");
  }

  void Destroy(uint64_t offset, Harm harm = Harm::kRandomBytes) {
    const uint64_t page = RoundDown(offset, kPageBytes);
    HarmPage(*media_, page, harm, random_);
    HarmPage(*media_, geometry().ParityOf(page), harm, random_);
  }

  // Every other key must read as it was written.
  std::set<std::string> UnreadableKeys() {
    std::set<std::string> keys;
    for (const auto& [key, entry] : model_.entries) {
      const absl::StatusOr<std::optional<std::string>> value = store_->Get(key);
      if (absl::IsDataLoss(value.status())) {
        keys.insert(key);
      } else {
        EXPECT_TRUE(value.ok() && *value == entry.value) << key;
      }
    }
    return keys;
  }

  void Reopen() {
    store_.reset();
    store_ = OpenFrozen(*media_);
  }

  static constexpr uint32_t kNode = 0x4b560001;
  static constexpr uint32_t kRecord = 0x4b560002;
  static constexpr uint32_t kPiece = 0x4b560003;

  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({64}, 8, seed_));
  std::unique_ptr<Store> store_ = OpenFrozen(*media_);
  StoreModel model_;
};

TEST_F(LossTest, LostKeysAreListedAndReplacingThemRestoresProtection) {
  for (const Harm harm : {Harm::kRandomBytes, Harm::kPoison}) {
    Destroy(OffsetOfObject(kRecord, harm == Harm::kPoison ? "key1201" : "key701"), harm);
    const std::set<std::string> lost = UnreadableKeys();
    ASSERT_FALSE(lost.empty());
    EXPECT_LT(lost.size(), 14);

    Reopen();
    EXPECT_EQ(health(), Health::kDataLoss);
    EXPECT_GE(ScrubAll(*store_).unrepairable, lost.size());
    EXPECT_EQ(UnreadableKeys(), lost);
    const LostKeys listed = Must(store_->ListLostKeys(100));
    EXPECT_EQ(std::set(listed.keys.begin(), listed.keys.end()), lost);
    EXPECT_TRUE(Must(store_->ListLostKeys(1)).truncated);
    EXPECT_CODE(ReadAll(*store_), kDataLoss);

    OwnedBatch conditional;
    conditional.Add(Operation::Kind::kPut, *lost.begin(), "new").expected_version = 0;
    conditional.RunOn(*store_);
    EXPECT_CODE(conditional.batch.results[0].status, kDataLoss);

    for (const std::string& key : lost) random_() % 2 == 0 ? Put(key, 300) : Delete(key);
    EXPECT_EQ(health(), Health::kOk);
    if (harm == Harm::kRandomBytes) ScrubAll(*store_);  // for parity that nothing lay under
    ASSERT_OK(model_.Matches(Must(CheckNow(*store_)), kFrozenMillis));
  }
}

TEST_F(LossTest, DeletingALostKeyRecomputesItsParityWithoutAScrub) {
  const uint64_t record = OffsetOfObject(kRecord, "key701");
  media_->Scribble(record + 100, AsBytes("scribble"));
  media_->Scribble(geometry().ParityOf(record + 100), AsBytes("another!"));
  EXPECT_EQ(UnreadableKeys(), std::set<std::string>{"key701"});
  Delete("key701");
  EXPECT_EQ(health(), Health::kOk);
  EXPECT_OK(CheckNow(*store_));
}

TEST_F(LossTest, AScrubDoesNotRewriteParityOverWhatItCouldStillSave) {
  const uint64_t record = OffsetOfObject(kPiece, "large") + 100;
  const uint64_t neighbour = record - geometry().zones()[0].row_bytes;
  std::array<std::byte, 8> saved{};
  ASSERT_TRUE(media_->Read(neighbour, saved));
  media_->Scribble(record, AsBytes("scribble"));
  media_->Scribble(neighbour, AsBytes("another!"));
  EXPECT_GT(ScrubAll(*store_).unrepairable, 0);
  ASSERT_GE(UnreadableKeys().size(), 2);
  media_->Scribble(neighbour, saved);  // as if the second fault had been a passing one
  EXPECT_TRUE(UnreadableKeys().empty());
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(LossTest, ALargeValueLeaksNothingWhicheverPartIsLost) {
  for (const uint32_t type : {kPiece, kRecord}) {
    Destroy(OffsetOfObject(type, "large"));
    const std::set<std::string> lost = UnreadableKeys();
    EXPECT_TRUE(lost.contains("large"));
    EXPECT_EQ(Must(store_->ListLostKeys(100)).keys.size(), lost.size());
    for (const std::string& key : lost) Put(key, key == "large" ? 300'000 : 10);
    ASSERT_OK(IsWhole(*store_, model_));
  }
}

TEST_F(LossTest, ALostLeafIsNeverANotFoundAndSalvageRecoversItsKeys) {
  const uint64_t leaf = OffsetOfObject(kNode, "key701");
  Delete("key702");
  Put("key703", 50);
  ASSERT_OK(CheckNow(*store_));
  Destroy(leaf);
  EXPECT_EQ(Must(store_->Get("key701")), model_.entries.at("key701").value) << "by the cache";
  Reopen();
  const std::set<std::string> lost = UnreadableKeys();
  EXPECT_TRUE(lost.contains("key701"));
  EXPECT_LT(lost.size(), 400);
  EXPECT_CODE(store_->Get("key701-never-written"), kDataLoss);
  Reopen();
  EXPECT_GT(Must(store_->ListLostKeys(100)).lost_index_nodes, 0);
  Put("zebra", 10);
  Delete("zebra");

  const auto new_media = NewMedia(SmallLayout({64}, 8));
  const auto salvaged = OpenFrozen(*new_media);
  const SalvageReport report = Must(Store::Salvage(store_->pool(), *salvaged));
  EXPECT_EQ(report.records_copied, model_.entries.size());
  EXPECT_GT(report.objects_lost, 0);
  EXPECT_OK(model_.Matches(Must(CheckNow(*salvaged)), kFrozenMillis));
  EXPECT_GT(Must(salvaged->Put("zebra", "")), model_.last_version);
}

TEST_F(LossTest, ALostInnerNodeIsReportedThoughItIsStillCached) {
  const uint64_t root = Must(CheckNow(store_->pool())).anchors[2];
  ASSERT_TRUE(UnreadableKeys().empty());
  Destroy(root);
  EXPECT_GT(ScrubAll(store_->pool()).unrepairable, 0);
  EXPECT_EQ(Must(store_->ListLostKeys(10)).lost_index_nodes, 1);
  Reopen();
  EXPECT_EQ(health(), Health::kDataLoss);
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(LossTest, RandomDoubleFaultsNeverGiveAWrongAnswer) {
  ASSERT_OK(store_->Close());
  const Zone zone = geometry().zones()[0];
  const std::unique_ptr<SimulatedMedia> original = media_->KillImage();
  const StoreModel original_model = model_;
  size_t lost_keys = 0;
  for (int round = 0; round < (kSanitized ? 5 : 40); ++round) {
    store_.reset();
    media_ = original->KillImage();
    model_ = original_model;
    const uint64_t column = RoundDown(random_() % zone.row_bytes, kPageBytes);
    for (const uint64_t row : {random_() % 2, 2 + random_() % 2}) {
      HarmPage(*media_, zone.data().offset + row * zone.row_bytes + column,
               static_cast<Harm>(random_() % 4), random_);
    }
    store_ = OpenFrozen(*media_);
    lost_keys += UnreadableKeys().size();
    ScrubAll(*store_);
    EXPECT_EQ(Must(store_->ListLostKeys(0)).lost_index_nodes, 0);
    for (const std::string& key : UnreadableKeys()) {
      Put(key, 1);
      Delete(key);
    }
    ASSERT_OK(store_->AcceptLoss());
    ASSERT_OK(IsWhole(*store_, model_));
  }
  EXPECT_GT(lost_keys, 0);
}

TEST_F(LossTest, ARecordLostFromBothLogsIsNotPassedOverInSilence) {
  Journal& journal = EngineOf(store_->pool()).journal;
  ASSERT_OK(journal.Checkpoint(Journal::Pause(journal)));  // so that they lie at the log's start
  Put("first", 10);
  Put("second", 10);
  const auto image = media_->KillImage();
  for (const uint64_t copy : {uint64_t{0}, geometry().mirror_distance()}) {
    image->Scribble(kLogOffset + copy + 40, AsBytes("scribble"));
  }
  EXPECT_CODE(Pool::Impl::Open(*image, {}), kDataLoss);
  EXPECT_EQ(OpenPool(*image, {.accept_log_loss = true})->GetStatus().faults.unrepairable, 1);
}

TEST(SpoiledRun, IsNotResealedOnceAnotherThreadHasRetiredIt) {
  std::mt19937_64 random(Seed());
  const auto media = NewMedia(SmallLayout({64}, 8));
  std::function<void()> once;
  const auto pool = OpenPool(*media, {.on_fault = [&](const FaultEvent& event) {
    if (event.region == Region::kFreeSpace && once) std::thread(std::exchange(once, {})).join();
  }});
  Transaction transaction(*pool);
  std::vector<ObjectId> ids(16);
  for (ObjectId& id : ids) id = Must(transaction.Allocate(4080, 1)).id;
  for (const ObjectId id : ids) ASSERT_OK(transaction.Free(id));
  ASSERT_OK(transaction.Commit());
  const auto chunk = static_cast<uint64_t>(ids[0]);
  for (const uint64_t offset : {chunk, EngineOf(*pool).volume.geometry.ParityOf(chunk)}) {
    media->Scribble(offset, AsBytes(RandomBytes(random, kChunkBytes)));
  }
  once = [&] { EXPECT_EQ(Must(EngineOf(*pool).Reclaim()), 1); };
  ReadBuffer buffer;
  EXPECT_FALSE(pool->Read(ids[0], buffer).ok());
  EXPECT_FALSE(once);
  EXPECT_OK(CheckNow(*pool));
}

// As a DAX device is to a process that is not root.
class UnclearableMedia : public Media {
 public:
  explicit UnclearableMedia(Media& real) : real_(real) {}

  absl::Status ClearPage(uint64_t /*page*/) override {
    return absl::PermissionDeniedError("needs root");
  }

  [[nodiscard]] uint64_t size() const override { return real_.size(); }
  [[nodiscard]] Durability durability() const override { return real_.durability(); }
  [[nodiscard]] bool Read(uint64_t at, MutableBytes out) const override {
    return real_.Read(at, out);
  }
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override {
    return real_.XorPages(pages, out);
  }
  bool Write(uint64_t at, Bytes bytes) override { return real_.Write(at, bytes); }
  bool Stream(uint64_t at, Bytes bytes) override { return real_.Stream(at, bytes); }
  void Flush(std::span<const Range> ranges) override { real_.Flush(ranges); }
  absl::Status Fence(std::span<const Range> ranges) override { return real_.Fence(ranges); }
  absl::Status FenceAll() override { return real_.FenceAll(); }
  absl::StatusOr<std::vector<uint64_t>> ListBadPages() override { return real_.ListBadPages(); }
  absl::StatusOr<uint64_t> UnsafeShutdownCount() override { return real_.UnsafeShutdownCount(); }
  absl::Status PoisonPage(uint64_t page) override { return real_.PoisonPage(page); }

 private:
  Media& real_;
};

TEST_F(LossTest, APageThatCannotBeClearedIsServedFromParityAndNotAllocated) {
  const uint64_t record = OffsetOfObject(kRecord, "key701");
  store_.reset();
  UnclearableMedia media(*media_);
  store_ = OpenFrozen(media);
  ASSERT_OK(media.PoisonPage(RoundDown(record, kPageBytes)));
  ASSERT_OK(media.PoisonPage(geometry().end() - 3 * kChunkBytes));
  EXPECT_TRUE(UnreadableKeys().empty());
  ScrubAll(*store_);
  EXPECT_EQ(health(), Health::kDegraded);

  absl::Status status;
  for (int i = 0; status.ok(); ++i) {
    status = store_->Put(absl::StrCat("more", i), std::string(5000, 'v')).status();
  }
  EXPECT_CODE(status, kResourceExhausted);
  EXPECT_EQ(health(), Health::kDegraded);
  EXPECT_TRUE(UnreadableKeys().empty());
  store_.reset();
}

}  // namespace
}  // namespace pangolin::test
