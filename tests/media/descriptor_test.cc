#include "engine/media/file/descriptor.h"

#include <atomic>
#include <thread>

#include "engine/media/file/unnamed_file.h"
#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

constexpr int kRounds = 100;

void CloseStandardStreams() {
  for (int fd = 0; fd <= STDERR_FILENO; ++fd) close(fd);
}

// Opens a file in each way that the engine has, and returns how many writes to the closed streams
// reached anything meanwhile.
[[maybe_unused]] int CountStrayWrites(const ScratchFolder& folder) {
  std::atomic<int> strays = 0;
  const auto beside_messages = [&](auto open_something) {
    CloseStandardStreams();
    const auto write_messages = [&] {
      for (int fd = 0; fd <= STDERR_FILENO; ++fd) strays += write(fd, "log", 3) >= 0;
    };
    const std::jthread logger([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) write_messages();
    });
    [[maybe_unused]] const auto opened = open_something();
    write_messages();
  };
  const std::string path = folder.File("pool");
  CreatePoolFile(path, kPageBytes);
  for (int round = 0; round < kRounds; ++round) {
    beside_messages([&] { return Must(PoolFile::CreateUnnamed(folder.File("new"), kPageBytes)); });
    beside_messages([&] { return Must(UnnamedFile(path).CreateUnderTemporaryName()); });
    beside_messages([&] { return Must(PoolFile::Open(path, PoolFile::Access::kReadWrite)); });
  }
  const auto file = Must(PoolFile::Open(path, PoolFile::Access::kReadWrite));
  beside_messages([&] { return file->media().SyncSize(); });
  beside_messages([&] { return file->media().PoisonPage(0); });  // maps the file again
  return strays;
}

// ThreadSanitizer takes a write to a descriptor that is being opened for a race, as indeed it is.
#ifndef __SANITIZE_THREAD__
TEST(DescriptorDeathTest, NoFileGetsTheMessagesForAClosedStream) {
  const ScratchFolder folder;
  GTEST_FLAG_SET(death_test_style, "fast");
  EXPECT_EXIT(_exit(CountStrayWrites(folder) != 0), testing::ExitedWithCode(0), "");
  EXPECT_TRUE(ContentsOfFile(folder.File("pool")) == std::string(kPageBytes, '\0'));
}
#endif

TEST(DescriptorDeathTest, AFileThatGotAStreamsNumberIsMovedAway) {
  const auto is_moved = [] {
    CloseStandardStreams();
    const Descriptor moved = AboveStandardDescriptors(open("/dev/null", O_RDWR));
    return moved.get() > STDERR_FILENO && write(moved.get(), "x", 1) == 1 && write(0, "x", 1) < 0;
  };
  EXPECT_EXIT(_exit(is_moved() ? 0 : 1), testing::ExitedWithCode(0), "");
}

}  // namespace
}  // namespace pangolin::test
