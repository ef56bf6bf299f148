// A restore makes a whole pool, or none.
#include <cmath>
#include <fstream>

#include "engine/pool/find_superblock.h"
#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

class RestoreTest : public StoreInFile {
 protected:
  // The size that a restore into the smallest pool asks for must do, and not by far.
  void ExpectUsefulAdvice(const std::string& file, uint32_t rows, double most_waste) {
    RestoreOptions options{.size_bytes = kMinPoolBytes, .format = {.rows = rows}};
    const absl::Status refusal = RestoreBytes(file, path_, options).status();
    ASSERT_TRUE(absl::IsResourceExhausted(refusal)) << refusal;
    EXPECT_TRUE(std::filesystem::is_empty(target_.path()));
    const std::string message(refusal.message());
    options.size_bytes = std::stoull(message.substr(message.find("size of ") + 8)) * kMiB;
    ASSERT_OK(RestoreBytes(file, path_, options));
    EXPECT_LT(Must(Pool::Open(path_))->free_bytes(), most_waste * options.size_bytes);
    std::filesystem::remove(path_);
  }

  const ScratchFolder target_{"/dev/shm"};
  const std::string path_ = target_.File("new");
};

TEST_F(RestoreTest, VersionsExpiryAndTheHighestVersionSurviveAtEveryProtection) {
  Create(kMinPoolBytes + kMiB);
  StoreModel model;
  for (int round = 0; round < 100; ++round) ASSERT_OK(RunRandomBatch(*store_, model, random_, {}));
  const uint64_t highest = Must(store_->Put("deleted", ""));
  ASSERT_OK(store_->Delete("deleted"));
  const std::string file = BackUp(*store_);
  std::vector<uint64_t> first_versions;
  for (const Protection protection : {Protection::kNone, Protection::kMl, Protection::kMlp,
                                      Protection::kMlpc, Protection::kFull}) {
    const uint64_t size_bytes = protection == Protection::kFull ? 0 : kMinPoolBytes;
    const RestoreReport report = Must(RestoreBytes(file, path_, {size_bytes, {protection}}));
    EXPECT_EQ(report.source_uuid, store_->pool().GetStatus().uuid);
    const auto restored = OpenRestored(path_);
    const PoolStatus status = restored->pool().GetStatus();
    EXPECT_EQ(status.format.protection, protection);
    EXPECT_EQ(status.space.pool_bytes, size_bytes == 0 ? kMinPoolBytes + kMiB : size_bytes);
    EXPECT_TRUE(status.recovery.clean_shutdown);
    EXPECT_OK(model.Matches(Must(ReadAll(*restored)), kFrozenMillis));
    const uint64_t version = Must(restored->Put("deleted", ""));
    EXPECT_GT(version, highest + (uint64_t{1} << 44));
    EXPECT_LT(version, uint64_t{1} << 53);
    for (const uint64_t other : first_versions) {
      EXPECT_GT(std::max(version, other) - std::min(version, other), 100'000);
    }
    first_versions.push_back(version);
    std::filesystem::remove(path_);
  }
}

TEST_F(RestoreTest, CopiesOfCopiesStayBelowWhatJsonCanCount) {
  uint64_t version = 0;
  std::unique_ptr<SimulatedMedia> old_media = NewMedia(SmallLayout({24}, 8));
  for (int copies = 0; copies < 300; ++copies) {
    std::unique_ptr<SimulatedMedia> media = NewMedia(SmallLayout({24}, 8));
    {
      const auto copy = OpenFrozen(*media);
      ASSERT_OK(Store::Salvage(*OpenPool(*old_media), *copy));
      const uint64_t next = Must(copy->Put("key", ""));
      ASSERT_GT(next, version + 1'000'000'000);
      ASSERT_LT(next, uint64_t{1} << 53);
      version = next;
    }
    old_media = std::move(media);
  }
}

TEST_F(RestoreTest, AFullPoolFitsItsOwnSizeThoughItsKeysComeInNoOrder) {
  if (kSanitized) GTEST_SKIP() << "it fills a whole pool twice";
  Create(kMinPoolBytes);
  // Long keys, so that how full the leaves are decides much of the size.
  const auto key = [](uint64_t number) { return Key(number) + std::string(150, 'k'); };
  uint64_t count = 0;
  while (store_->pool().free_bytes() > kMinPoolBytes / 100)
    ASSERT_OK(store_->Put(key(count++), ""));
  const auto backup = Must(Backup::Start(*store_));
  for (uint64_t i = 0; i < count; i += 2) ASSERT_OK(store_->Put(key(random_() % count), ""));
  ASSERT_OK(RestoreBytes(Finish(*backup), path_));
  EXPECT_EQ(Must(CheckNow(*OpenRestored(path_))).size(), count);
}

TEST_F(RestoreTest, APoolThatIsFullOfMixedSizesFitsItsOwnSize) {
  if (kSanitized) GTEST_SKIP() << "it fills a whole pool twice";
  Create(kMinPoolBytes);
  const int most_bits = 16 + random_() % 5;
  std::uniform_real_distribution<> bits(most_bits - 12, most_bits);
  for (int refusals = 0; refusals < 20;) {
    const std::string value(static_cast<size_t>(std::exp2(bits(random_))), 'v');
    refusals += store_->Put(RandomBytes(random_, 12), value).ok() ? 0 : 1;
  }
  ASSERT_OK(RestoreBytes(BackUp(*store_), path_));
  EXPECT_EQ(OpenRestored(path_)->key_count(), store_->key_count());
}

TEST_F(RestoreTest, AFullPoolThatHasGrownFitsItsOwnSize) {
  if (kSanitized) GTEST_SKIP() << "it fills a whole pool twice";
  const auto log_bytes = [](Store& store) {
    return EngineOf(store.pool()).volume.superblock.log_bytes;
  };
  Create(kMinPoolBytes);
  ASSERT_OK(store_->pool().Grow(4 * kMinPoolBytes));
  ASSERT_OK(RestoreBytes(BackUp(*store_), path_));
  EXPECT_GT(log_bytes(*OpenRestored(path_)), log_bytes(*store_)) << "there was room for it";
  std::filesystem::remove(path_);

  const std::string value(30'000, 'v');
  uint64_t count = 0;
  while (store_->Put(Key(count), value).ok()) ++count;
  ASSERT_OK(RestoreBytes(BackUp(*store_), path_));
  EXPECT_EQ(OpenRestored(path_)->key_count(), count);
}

TEST_F(RestoreTest, ABackupHasExpiryAsTheWallClockHasIt) {
  now_ = 5'000'000;
  Create(kMinPoolBytes);
  now_ = kFrozenMillis;
  OwnedBatch work;
  work.Add(Operation::Kind::kPut, "key").ttl_millis = 100;
  work.RunOn(*store_);
  EXPECT_EQ(Must(RestoreBytes(BackUp(*store_), path_)).taken_unix_millis, kFrozenMillis);
  EXPECT_EQ(Must(ReadAll(*OpenRestored(path_))).at("key").expire_unix_millis, kFrozenMillis + 100);
}

TEST_F(RestoreTest, ThereIsNoFileUntilTheEndAndNoneAfterAFailure) {
  Create(kMinPoolBytes);
  PutMany(0, 600, 10'000);
  const std::string file = BackUp(*store_);
  std::string flipped = file;
  flipped[file.size() - 100] ^= 1;
  uint64_t reports = 0;
  const RestoreOptions options{.on_progress = [&](const BackupProgress& progress) {
    reports += progress.keys_copied > 500 ? 1 : 0;
    EXPECT_TRUE(std::filesystem::is_empty(target_.path()));
  }};
  for (const std::string& bad : {file.substr(0, file.size() - 1), flipped, file + "x"}) {
    EXPECT_CODE(RestoreBytes(bad, path_, options), kDataLoss);
    EXPECT_TRUE(std::filesystem::is_empty(target_.path()));
  }
  EXPECT_GT(reports, 0);
  EXPECT_OK(RestoreBytes(file, path_, options));
}

TEST_F(RestoreTest, AFileIsNeverReplacedEvenIfItAppearsMeanwhile) {
  Create(kMinPoolBytes);
  const std::string file = BackUp(*store_);
  const auto appear = [&](const BackupProgress&) { std::ofstream(path_) << "precious"; };
  EXPECT_CODE(RestoreBytes(file, path_, {.on_progress = appear}), kAlreadyExists);
  EXPECT_CODE(RestoreBytes(file, path_), kAlreadyExists);
  EXPECT_EQ(std::filesystem::file_size(path_), 8);
}

TEST_F(RestoreTest, ATooSmallPoolIsRefusedWithASizeThatIsEnough) {
  Create(2 * kMinPoolBytes);
  PutMany(0, 2000, 1100);
  PutMany(2000, 2500, 100'000);
  ExpectUsefulAdvice(BackUp(*store_), 4, 0.1);
}

// What a restore does on a DAX device, which cannot be without a name.
TEST(UnfinishedFormat, APowerCutLeavesABlankDeviceOrTheWholePool) {
  std::mt19937_64 random(Seed());
  const PoolLayout layout = SmallLayout({64}, 8);
  SimulatedMedia media(layout.pool_bytes);
  std::vector<std::unique_ptr<SimulatedMedia>> images;
  media.SetObserver([&] { images.push_back(media.CrashImage(random())); });
  const Superblock unfinished = Must(FormatUnfinished(media, layout, false));
  const auto store = Must(Store::Open(Must(Pool::Impl::Open(media, {}, nullptr, &unfinished))));
  ASSERT_OK(store->Put("first", "v"));
  ASSERT_OK(store->Put("last", "v"));
  ASSERT_OK(store->Close());
  for (const auto& image : images) EXPECT_CODE(FindSuperblock(*image), kNotFound);

  images.clear();
  ASSERT_OK(store->pool().impl().Publish());
  media.SetObserver(nullptr);
  for (const auto& image : images) {
    if (!FindSuperblock(*image).ok()) continue;
    EXPECT_EQ(OpenFrozen(*image)->key_count(), 2);
  }
  const auto last = media.CrashImage(random());
  const auto reopened = OpenFrozen(*last);
  EXPECT_EQ(reopened->pool().GetStatus().faults.repaired, 0);
  EXPECT_EQ(Must(CheckNow(*reopened)).size(), 2);
}

}  // namespace
}  // namespace pangolin::test
