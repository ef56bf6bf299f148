// A pool of format 1 becomes one of format 2 at its first open for writing, whatever cuts that
// short.
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>

#include "engine/media/disk/disk_media.h"
#include "tests/format/version1.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

std::filesystem::path Fixture(const std::string& name) {
  return std::filesystem::path(PANGOLIN_FIXTURES) / ("v1-" + name + ".pool");
}

std::unique_ptr<SimulatedMedia> LoadFixture(const std::string& name, SimulatedMedia::Model model) {
  auto media = std::make_unique<SimulatedMedia>(file_size(Fixture(name)), model);
  std::ifstream file(Fixture(name), std::ios::binary);
  Page page;
  for (uint64_t at = 0; file.read(reinterpret_cast<char*>(page.data()), kPageBytes);
       at += kPageBytes) {
    if (page != Page{}) media->Scribble(at, page);
  }
  return media;
}

uint32_t VersionAt(const Media& media, uint64_t offset) {
  Superblock block{};
  EXPECT_TRUE(media.Read(offset, MutableBytesOf(block)));
  return block.format_version;
}

// One process's use of a simulated pool.
struct Process {
  explicit Process(SimulatedMedia& media)
      : disk(media.page_cache() != nullptr ? MakeDiskMedia(media) : nullptr),
        pool(OpenPool(disk != nullptr ? *disk : media)) {}

  std::unique_ptr<Media> disk;
  std::unique_ptr<Pool> pool;
};

using UpgradeCase = std::tuple<std::string, SimulatedMedia::Model>;
class UpgradeTest : public testing::TestWithParam<UpgradeCase> {};

INSTANTIATE_TEST_SUITE_P(Pools, UpgradeTest,
                         testing::Combine(testing::Values("store", "grown", "objects", "full"),
                                          testing::Values(SimulatedMedia::Model::kPmem,
                                                          SimulatedMedia::Model::kFile)));

// The other tests show that an upgrade that is left in peace gives what was written.
TEST_P(UpgradeTest, LosesNothingWhereverThePowerIsCut) {
  const auto& [name, model] = GetParam();
  std::mt19937_64 random(Seed());
  const std::unique_ptr<SimulatedMedia> media = LoadFixture(name, model);
  std::vector<std::unique_ptr<SimulatedMedia>> images;
  media->SetObserver([&, &media = *media] { images.push_back(media.CrashImage(random())); });
  const Process first(*media);
  media->SetObserver(nullptr);
  const RawPool expected = Must(CheckPool(*media));
  const uint64_t mirror = EngineOf(*first.pool).volume.geometry.mirror_distance();

  std::set<std::pair<uint32_t, uint32_t>> versions;
  for (size_t step = 0; step < images.size(); ++step) {
    SCOPED_TRACE(step);
    const std::unique_ptr<SimulatedMedia> image = std::move(images[step]);
    versions.emplace(VersionAt(*image, 0), VersionAt(*image, mirror));
    if (kSanitized && step + 2 < images.size()) continue;
    const Process next(*image);
    EXPECT_EQ(next.pool->GetStatus().faults.repaired, 0);
    const RawPool found = Must(CheckPool(*image));
    EXPECT_TRUE(found.objects == expected.objects && found.anchors == expected.anchors);
  }
  EXPECT_TRUE(versions.contains({1, 1}));
  EXPECT_GT(versions.size(), 1);
}

TEST(Upgrade, ADryRunAndARefusalLeaveFormat1AndAFullPoolNeedsNoRoom) {
  const ScratchFolder folder("/dev/shm");
  const std::string path = folder.File("pool");
  std::filesystem::copy_file(Fixture("full"), path);
  const auto contents = [](const std::filesystem::path& file) {
    return (std::ostringstream() << std::ifstream(file, std::ios::binary).rdbuf()).str();
  };
  EXPECT_EQ(Must(Pool::Open(path, {.dry_run = true}))->GetStatus().format_version, 1);
  EXPECT_CODE(
      Pool::Open(path, {.admit = [](const PoolPreview&) { return absl::AbortedError(""); }}),
      kAborted);
  EXPECT_TRUE(contents(path) == contents(Fixture("full")));

  const auto store = Must(Store::Open(Must(Pool::Open(path))));
  const PoolStatus status = store->pool().GetStatus();
  EXPECT_EQ(status.format_version, 2);
  EXPECT_GT(status.recovery.transactions_replayed, 0);
  RawStore expected;
  for (uint64_t i = 0; i < version1::kFullKeys; ++i) {
    expected[std::to_string(i)] = {version1::Pattern(i, version1::FullValueBytes(i)), i + 1};
  }
  EXPECT_TRUE(Must(ReadAll(*store)) == expected);
  EXPECT_CODE(store->Put("more", std::string(30'000, 'v')), kResourceExhausted);
  EXPECT_EQ(ScrubAll(*store).unrepairable, 0);
  EXPECT_EQ(store->pool().GetStatus().health, Health::kOk);
  EXPECT_TRUE(Must(store->Delete("0")));
  EXPECT_OK(store->Put("0", std::string(30'000, 'v')));
}

}  // namespace
}  // namespace pangolin::test
