// What media.h promises, on every back end. The DAX guest adds its file system and its device by
// setting PANGOLIN_TEST_DAX_FOLDER and PANGOLIN_TEST_DAX_DEVICE; the device is overwritten.
#include <atomic>
#include <cstdlib>
#include <thread>
#include <vector>

#include "engine/media/disk/disk_media.h"
#include "engine/media/mapped_media.h"
#include "engine/media/simulated/simulated_media.h"
#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

constexpr uint64_t kContractBytes = 4 * kMiB;

const char* Variable(const char* name) {
  return std::getenv(name);  // NOLINT(concurrency-mt-unsafe): tests set no variables
}

std::vector<std::string> BackEnds() {
  std::vector<std::string> names = {"File",          "Flushes",       "DryRun",
                                    "SimulatedPmem", "SimulatedFile", "SimulatedDisk"};
  if (Variable("PANGOLIN_TEST_DAX_FOLDER") != nullptr) names.emplace_back("DaxFile");
  if (Variable("PANGOLIN_TEST_DAX_DEVICE") != nullptr) {
    names.insert(names.end(), {"DaxDevice", "DaxDeviceDryRun"});
  }
  return names;
}

class MediaContractTest : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override {
    const std::string& name = GetParam();
    if (name.starts_with("Simulated")) {
      using Model = SimulatedMedia::Model;
      owned_ = std::make_unique<SimulatedMedia>(
          kContractBytes, name == "SimulatedPmem" ? Model::kPmem : Model::kFile);
      if (name == "SimulatedDisk") held_ = MakeDiskMedia(*owned_, 16 * kPageBytes);
      return;
    }
    const std::string path =
        name.starts_with("DaxDevice") ? Variable("PANGOLIN_TEST_DAX_DEVICE") : MakeFile();
    if (name == "Flushes") {
      // libpmem reads PMEM_IS_PMEM_FORCE once a process, so this back end is put together here.
      backing_ = Must(BackingFile::Adopt(Descriptor(open(path.c_str(), O_RDWR)), path));
      owned_ = MakePmemMedia(*backing_, Must(Mapping::Map(*backing_, Mapping::Mode::kReadWrite)));
      return;
    }
    file_ = Must(PoolFile::Open(
        path, name.ends_with("DryRun") ? PoolFile::Access::kDryRun : PoolFile::Access::kReadWrite));
  }

  Media& media() {
    return held_ != nullptr ? *held_ : owned_ != nullptr ? *owned_ : file_->media();
  }

  // Returns what it wrote.
  std::string Fill(uint64_t length) {
    std::string bytes = RandomBytes(random_, length);
    EXPECT_TRUE(media().Write(0, AsBytes(bytes)));
    return bytes;
  }

  std::mt19937_64 random_{Seed()};

 private:
  std::string MakeFile() {
    folder_.emplace(GetParam() == "DaxFile" ? Variable("PANGOLIN_TEST_DAX_FOLDER")
                                            : testing::TempDir());
    CreatePoolFile(folder_->File("pool"), kContractBytes);
    return folder_->File("pool");
  }

  std::optional<ScratchFolder> folder_;
  std::unique_ptr<BackingFile> backing_;
  std::unique_ptr<PoolFile> file_;
  std::unique_ptr<Media> owned_;
  std::unique_ptr<Media> held_;
};

TEST_P(MediaContractTest, ReadsBackWritesOfAnySizeAndAlignment) {
  std::string model = Fill(kContractBytes);
  for (int i = 0; i < 300; ++i) {
    const std::string bytes = RandomBytes(random_, random_() % (uint64_t{2} << (random_() % 15)));
    const Range range = {random_() % (kContractBytes - bytes.size() + 1), bytes.size()};
    media().Prefetch(range);
    media().Prefault(range);
    ASSERT_TRUE(i % 2 == 0 ? media().Write(range.offset, AsBytes(bytes))
                           : media().Stream(range.offset, AsBytes(bytes)));
    if (i % 30 == 0) {
      ASSERT_OK(Persist(media(), range));
    }
    model.replace(range.offset, range.length, bytes);
  }
  ASSERT_OK(media().FenceAll());
  EXPECT_TRUE(ReadText(media(), 0, kContractBytes) == model);
}

TEST_P(MediaContractTest, AcceptsEmptyRangesEvenAtTheEnd) {
  EXPECT_TRUE(media().Read(media().size(), {}));
  EXPECT_TRUE(media().Write(media().size(), {}));
  EXPECT_TRUE(media().Stream(media().size(), {}));
  EXPECT_OK(Persist(media(), {media().size(), 0}));
  EXPECT_OK(media().Fence({}));
}

TEST_P(MediaContractTest, XorsAnyNumberOfPages) {
  const std::string model = Fill(kContractBytes);
  for (const size_t count : {0, 1, 2, 3, 100, 300}) {
    std::vector<uint64_t> pages;
    std::string expected(kPageBytes, '\0');
    while (pages.size() < count) {
      pages.push_back(RoundDown(random_() % kContractBytes, kPageBytes));
      for (size_t i = 0; i < kPageBytes; ++i) {
        expected[i] = static_cast<char>(expected[i] ^ model[pages.back() + i]);
      }
    }
    Page out;
    out.fill(std::byte{0xff});
    ASSERT_TRUE(media().XorPages(pages, out));
    EXPECT_TRUE(AsText(out) == expected) << count << " pages";
  }
}

TEST_P(MediaContractTest, ABadPageFailsEveryAccessAndSparesItsNeighbours) {
  const std::string model = Fill(3 * kPageBytes);
  ASSERT_OK(media().PoisonPage(kPageBytes));

  EXPECT_TRUE(media().IsBad(kPageBytes));
  EXPECT_EQ(ReadText(media(), kPageBytes - 1, 2), std::nullopt);
  EXPECT_FALSE(media().Write(2 * kPageBytes - 1, AsBytes("x")));
  EXPECT_FALSE(media().Stream(kPageBytes, AsBytes(model).first(kPageBytes)));
  Page out;
  EXPECT_FALSE(media().XorPages(std::array{uint64_t{0}, kPageBytes, 2 * kPageBytes}, out));
  EXPECT_FALSE(media().XorPages(std::array{kPageBytes}, out));
  media().Prefetch({0, 3 * kPageBytes});
  media().Prefault({0, 3 * kPageBytes});
  EXPECT_OK(Persist(media(), {0, 3 * kPageBytes}));

  EXPECT_TRUE(ReadText(media(), 0, kPageBytes) == model.substr(0, kPageBytes));
  EXPECT_TRUE(ReadText(media(), 2 * kPageBytes, kPageBytes) == model.substr(2 * kPageBytes));
  EXPECT_TRUE(media().XorPages(std::array{uint64_t{0}, 2 * kPageBytes}, out));
  EXPECT_TRUE(media().Stream(0, AsBytes("beside")));
  EXPECT_EQ(ReadText(media(), 0, 6), "beside");
}

TEST_P(MediaContractTest, ClearingOnePageLeavesItErasedAndAnotherBad) {
  const std::string model = Fill(2 * kPageBytes);
  ASSERT_OK(media().PoisonPage(0));
  ASSERT_OK(media().PoisonPage(kPageBytes));
  ASSERT_OK(media().ClearPage(0));

  EXPECT_TRUE(ReadText(media(), 0, kPageBytes) == std::string(kPageBytes, '\0'));
  EXPECT_TRUE(media().IsBad(kPageBytes));
  ASSERT_OK(media().ClearPage(kPageBytes));
  ASSERT_TRUE(media().Write(0, AsBytes(model)));
  EXPECT_TRUE(ReadText(media(), 0, model.size()) == model);
}

TEST_P(MediaContractTest, ClearingAGoodPageHarmsNoOther) {
  const std::string model = Fill(3 * kPageBytes);
  ASSERT_OK(media().ClearPage(kPageBytes));
  EXPECT_FALSE(media().IsBad(kPageBytes));
  EXPECT_TRUE(ReadText(media(), 0, kPageBytes) == model.substr(0, kPageBytes));
  EXPECT_TRUE(ReadText(media(), 2 * kPageBytes, kPageBytes) == model.substr(2 * kPageBytes));
}

TEST_P(MediaContractTest, ManyThreadsFaultAndClearAtOnce) {
  std::vector<std::jthread> threads;
  for (uint64_t page = 0; page < 8 * kPageBytes; page += kPageBytes) {
    threads.emplace_back([this, page] {
      for (int i = 0; i < 100; ++i) {
        const std::string text = std::to_string(page + i);
        ASSERT_OK(media().PoisonPage(page));
        ASSERT_FALSE(media().Write(page, AsBytes(text)));
        ASSERT_OK(media().ClearPage(page));
        ASSERT_TRUE(media().Write(page, AsBytes(text)));
        ASSERT_EQ(ReadText(media(), page, text.size()), text);
      }
    });
  }
}

TEST_P(MediaContractTest, AReadMayRaceWithAWrite) {
  ASSERT_TRUE(media().Write(0, AsBytes("a")));
  const std::jthread writer([this] {
    for (int i = 0; i < 1000; ++i) ASSERT_TRUE(media().Write(0, AsBytes(i % 2 == 0 ? "b" : "a")));
  });
  for (int i = 0; i < 1000; ++i) {
    const std::optional<std::string> text = ReadText(media(), 0, 1);
    ASSERT_TRUE(text == "a" || text == "b");
  }
}

TEST_P(MediaContractTest, NoReaderSeesErasedBytes) {
  constexpr uint64_t kPages = 200;
  const std::string model = Fill(kPages * kPageBytes);
  std::atomic<uint64_t> page = 0;
  const std::jthread reader([&] {
    for (uint64_t at = 0; at < model.size(); at = page) {
      const std::optional<std::string> text = ReadText(media(), at, kPageBytes);
      ASSERT_TRUE(!text.has_value() || *text == model.substr(at, kPageBytes));
    }
  });
  for (; page < model.size(); page += kPageBytes) EXPECT_OK(media().PoisonPage(page));
}

INSTANTIATE_TEST_SUITE_P(BackEnds, MediaContractTest, testing::ValuesIn(BackEnds()),
                         [](const auto& back_end) { return back_end.param; });

}  // namespace
}  // namespace pangolin::test
