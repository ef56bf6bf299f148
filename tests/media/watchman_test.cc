// A pool in a program that does nothing to look after it.
#include <csignal>
#include <filesystem>
#include <thread>

#include <gmock/gmock.h>
#include <pangolin/pool.h>
#include <pangolin/transaction.h>

#include "engine/base/status.h"
#include "engine/pool/pool_impl.h"
#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

using testing::HasSubstr;

class WatchmanTest : public testing::Test {
 protected:
  static absl::StatusOr<ObjectId> AddObject(Pool& pool) {
    Transaction transaction(pool);
    PGL_ASSIGN_OR_RETURN(const NewObject object, transaction.Allocate(4, 1));
    CopyTo(object.bytes.data(), AsBytes("kept"));
    PGL_RETURN_IF_ERROR(transaction.Commit());
    return object.id;
  }

  const ScratchFolder folder_{"/dev/shm"};
  const std::string path_ = folder_.File("pool");
};

TEST_F(WatchmanTest, AnIdlePoolThatIsDeletedStopsWritesAndStillReads) {
  const auto unnamed = Must(Pool::Impl::CreateUnpublished(path_ + "2", kMinPoolBytes, {}, {}));
  const auto pool = Must(Pool::Create(path_, kMinPoolBytes));
  const ObjectId id = Must(AddObject(*pool));
  std::filesystem::remove(path_);
  for (int waits = 0; waits < 3000 && pool->Writable().ok(); ++waits) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  const PoolStatus status = pool->GetStatus();
  EXPECT_EQ(status.health, Health::kReadOnly);
  EXPECT_THAT(status.health_detail, HasSubstr(path_ + " was deleted"));
  EXPECT_THAT(status.file_system_warning, HasSubstr("tmpfs"));
  EXPECT_CODE(AddObject(*pool), kUnavailable);
  ReadBuffer buffer;
  EXPECT_EQ(AsText(Must(pool->Read(id, buffer)).bytes), "kept");
  EXPECT_OK(AddObject(*unnamed));
}

TEST_F(WatchmanTest, AChildOfForkCanCloseThePool) {
  auto pool = Must(Pool::Create(path_, kMinPoolBytes));
  const auto close_and_exit = [&] {
    alarm(60);
    pool.reset();
    _exit(0);
  };
  EXPECT_EXIT(close_and_exit(), testing::ExitedWithCode(0), "");
}

TEST_F(WatchmanTest, LeavesSignalsToAProgramThatWaitsForThem) {
  const auto pool = Must(Pool::Create(path_, kMinPoolBytes));
  sigset_t wanted;
  sigemptyset(&wanted);
  sigaddset(&wanted, SIGUSR1);
  ASSERT_EQ(pthread_sigmask(SIG_BLOCK, &wanted, nullptr), 0);
  ASSERT_EQ(kill(getpid(), SIGUSR1), 0);
  int taken = 0;
  EXPECT_EQ(sigwait(&wanted, &taken), 0);
  EXPECT_EQ(taken, SIGUSR1);
  pthread_sigmask(SIG_UNBLOCK, &wanted, nullptr);
}

}  // namespace
}  // namespace pangolin::test
