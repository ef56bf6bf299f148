// The back end for a disk, over a simulated page cache that misbehaves and over a real file.
#include "engine/media/disk/disk_media.h"

#include <fstream>
#include <iterator>

#include "engine/media/disk/held_pages.h"
#include "engine/media/simulated/simulated_media.h"
#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

class DiskMediaTest : public testing::Test {
 protected:
  void SetUp() override {
    ASSERT_TRUE(disk_->Write(0, AsBytes("old old")));
    ASSERT_OK(disk_->FenceAll());
  }

  static constexpr Range kFirstPage{0, kPageBytes};
  static constexpr uint64_t kMaxHeldPages = 8;

  SimulatedMedia file_{kMiB, SimulatedMedia::Model::kFile};
  const std::unique_ptr<Media> disk_ = MakeDiskMedia(file_, kMaxHeldPages* kPageBytes);
};

TEST_F(DiskMediaTest, TheKernelSeesAPageOnlyAtItsFence) {
  ASSERT_TRUE(disk_->Write(0, AsBytes("new")));
  ASSERT_TRUE(disk_->Stream(kPageBytes, AsBytes("log")));
  ASSERT_OK(Persist(*disk_, {kPageBytes, 3}));
  EXPECT_EQ(ReadText(*file_.CrashImage(Survival()), kPageBytes, 3), "log");
  EXPECT_EQ(ReadText(file_, 0, 3), "old");
  ASSERT_OK(disk_->FenceAll());
  EXPECT_EQ(ReadText(*file_.CrashImage(Survival()), 0, 3), "new");
}

TEST_F(DiskMediaTest, TheBareFileShowsOlderBytesAfterAFailedWriteBack) {
  for (uint64_t seed = 0; ReadText(file_, 0, 3) != "old" || seed == 0; ++seed) {
    ASSERT_LT(seed, 100);
    file_.Scribble(0, AsBytes("old"));
    ASSERT_TRUE(file_.Write(0, AsBytes("new")));
    file_.FailWriteBack(seed);
    ASSERT_EQ(ReadText(file_, 0, 3), "new");
    EXPECT_CODE(file_.FenceAll(), kUnavailable);
    ASSERT_OK(file_.FenceAll());
    file_.Reclaim(kFirstPage);
  }
}

TEST_F(DiskMediaTest, AFailedWriteBackNeverShowsOlderBytes) {
  const std::string pages(4 * kPageBytes, 'n');
  ASSERT_TRUE(disk_->Write(0, AsBytes(pages)));
  file_.FailFencesAfter(0);
  EXPECT_CODE(disk_->FenceAll(), kUnavailable);
  file_.Reclaim({0, kMiB});
  file_.Scribble(0, AsBytes("old"));
  EXPECT_TRUE(ReadText(*disk_, 0, pages.size()) == pages);
}

TEST_F(DiskMediaTest, AWriteToAnUnreadablePageShowsOnceItComesBack) {
  file_.FailReads(kFirstPage);
  EXPECT_FALSE(disk_->Hold(kFirstPage));
  EXPECT_FALSE(disk_->Write(4, AsBytes("new")));
  ASSERT_OK(disk_->FenceAll());
  EXPECT_EQ(ReadText(*disk_, 4, 3), std::nullopt);
  file_.HealReads();
  EXPECT_EQ(ReadText(*disk_, 0, 7), "old new");
}

TEST_F(DiskMediaTest, PatchesAndWritesReadBackAsTheyWereMade) {
  std::mt19937_64 random(Seed());
  std::string expected = ReadText(*disk_, 0, 6 * kPageBytes).value_or("");
  for (int step = 0; step < 5000; ++step) {
    const bool patches = random() % 50 != 0;
    const uint64_t grain = random() % 50 != 0 ? 16 : 1;
    const uint64_t offset = RoundDown(random() % (4 * kPageBytes), grain);
    const std::string bytes =
        RandomBytes(random, RoundUp(1 + random() % (2 << random() % 12), grain));
    ASSERT_TRUE(patches ? disk_->Patch(offset, AsBytes(bytes))
                        : disk_->Write(offset, AsBytes(bytes)));
    expected.replace(offset, bytes.size(), bytes);
    const uint64_t from = random() % (4 * kPageBytes);
    const uint64_t length = random() % kPageBytes;
    ASSERT_TRUE(ReadText(*disk_, from, length) == expected.substr(from, length)) << step;
    if (random() % 30 != 0) continue;
    ASSERT_OK(disk_->FenceAll());
    ASSERT_TRUE(ReadText(*file_.CrashImage(Survival()), 0, expected.size()) == expected) << step;
    ASSERT_EQ(disk_->backlog()->bytes(), 0);
  }
}

// A file that lets the test in at the end of a read.
class Interrupted final : public Readable {
 public:
  explicit Interrupted(Media& file) : file_(file) {}
  [[nodiscard]] uint64_t size() const override { return file_.size(); }
  [[nodiscard]] bool Read(uint64_t offset, MutableBytes out) const override {
    const bool read = file_.Read(offset, out);
    if (after_read) std::exchange(after_read, nullptr)();
    return read;
  }
  [[nodiscard]] bool XorPages(std::span<const uint64_t> pages, Page& out) const override {
    return file_.XorPages(pages, out);
  }

  mutable std::function<void()> after_read;

 private:
  Media& file_;
};

TEST_F(DiskMediaTest, AReadThatAWriteBackOvertakesStillHasThePatch) {
  const Interrupted below(file_);
  HeldPages held(below);
  const std::string patch(16, 'n');
  held.Patch(0, AsBytes(patch));
  below.after_read = [&] {
    EXPECT_TRUE(file_.Write(0, AsBytes(patch)));
    held.Release(0);
  };
  std::string found(16, '\0');
  ASSERT_TRUE(held.Read(0, std::as_writable_bytes(std::span(found))));
  EXPECT_EQ(found, patch);
}

TEST_F(DiskMediaTest, ClearingAPageLeavesTheDeviceAloneUntilItsFence) {
  file_.FailReads(kFirstPage);
  ASSERT_OK(disk_->ClearPage(0));
  file_.HealReads();
  EXPECT_EQ(ReadText(file_, 0, 3), "old");
}

TEST_F(DiskMediaTest, APageThatChangesDuringItsSyncIsKept) {
  ASSERT_TRUE(disk_->Write(0, AsBytes("one")));
  file_.SetObserver([&] { EXPECT_TRUE(disk_->Write(0, AsBytes("two"))); });
  ASSERT_OK(disk_->FenceAll());
  file_.SetObserver(nullptr);
  EXPECT_EQ(ReadText(file_, 0, 3), "one");
  EXPECT_EQ(ReadText(*disk_, 0, 3), "two");
}

TEST_F(DiskMediaTest, HoldsNoMoreThanTwiceItsBound) {
  for (uint64_t page = 0; page < kMiB; page += kPageBytes)
    ASSERT_TRUE(disk_->Write(page, AsBytes("x")));
  uint64_t held = 0;
  for (uint64_t page = 0; page < kMiB; page += kPageBytes) held += ReadText(file_, page, 1) != "x";
  EXPECT_GT(held, 0);
  EXPECT_LE(held, 2 * kMaxHeldPages + 1);
}

TEST_F(DiskMediaTest, FindsWhatTheCacheHidesButNotWhatIsHeld) {
  Page rot{std::byte{1}};
  for (const uint64_t page : {uint64_t{0}, kPageBytes}) ASSERT_TRUE(file_.Rot(page, rot));
  file_.FailReads({2 * kPageBytes, 1}, /*stays_cached=*/true);
  ASSERT_TRUE(disk_->Write(kPageBytes, AsBytes("held")));
  const std::vector<StalePage> stale = disk_->FindStalePages({0, kMiB});
  ASSERT_EQ(stale.size(), 2);
  EXPECT_TRUE(stale[0].page == 0 && stale[0].kind == FaultKind::kScribble);
  EXPECT_TRUE(stale[1].page == 2 * kPageBytes && stale[1].kind == FaultKind::kMediaError);
  for (const StalePage found : stale) ASSERT_TRUE(disk_->Refresh(found.page));
  ASSERT_OK(disk_->FenceAll());
  EXPECT_TRUE(disk_->FindStalePages({0, kMiB}).empty());
  EXPECT_EQ(ReadText(*file_.CrashImage(Survival()), 0, 3), "old");
}

size_t MappingCount() {
  std::ifstream maps("/proc/self/maps");
  return std::count(std::istreambuf_iterator<char>(maps), {}, '\n');
}

TEST(DiskView, EveryWindowShowsHeldPagesWithoutBeingCutIntoParts) {
  const ScratchFolder folder;
  const auto file = CreatePoolFile(folder.File("pool"), 16 * kMiB);
  Media& media = file->media();
  ASSERT_TRUE(media.Write(0, AsBytes("before")));
  std::vector<const std::byte*> views = {
      Must(media.MapView([](uint64_t, Range) { return false; }, [](uint64_t) { return true; }))};
  ASSERT_OK(media.Extend({media.size(), 16 * kMiB}));
  views.push_back(media.view());
  ASSERT_NE(views[0], views[1]);

  const size_t mappings = MappingCount();
  const auto expect_everywhere = [&](const std::string& text) {
    for (const std::byte* view : views) {
      EXPECT_EQ(AsText({view, 6}), "before");
      for (uint64_t at = 8; at < 16 * kMiB; at += 2 * kPageBytes) {
        ASSERT_EQ(AsText({view + at, text.size()}), text);
      }
    }
  };
  for (const std::string text : {"one", "two"}) {
    for (uint64_t at = 8; at < 16 * kMiB; at += 2 * kPageBytes) {
      ASSERT_TRUE(media.Write(at, AsBytes(text)));
    }
    expect_everywhere(text);
    EXPECT_LT(MappingCount(), mappings + 500);
    ASSERT_OK(media.FenceAll());
    expect_everywhere(text);
  }
}

}  // namespace
}  // namespace pangolin::test
