#include "engine/media/fault_guard.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <csignal>

#include <gmock/gmock.h>

#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

constexpr int kReporterExitStatus = 42;

// Four pages that fault, of which the first three are watched.
class Trap {
 public:
  Trap()
      : base_(static_cast<std::byte*>(
            mmap(nullptr, 4 * kPageBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0))),
        watch_(Must(FaultWatch::Start({base_, 3 * kPageBytes}))) {}
  Trap(const Trap&) = delete;
  Trap& operator=(const Trap&) = delete;
  ~Trap() { munmap(base_, 4 * kPageBytes); }

  void Touch(uint64_t offset) const { *static_cast<volatile std::byte*>(base_ + offset) = {}; }

  // Sends this thread the signal that a machine check would.
  void Signal(int code, uint64_t offset) const {
    siginfo_t info = {};
    info.si_signo = SIGBUS;
    info.si_code = code;
    info.si_addr = base_ + offset;
    info.si_addr_lsb = 21;
    syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), SIGBUS, &info);
  }

  std::unique_ptr<FaultWatch>& watch() { return watch_; }

 private:
  std::byte* base_;
  std::unique_ptr<FaultWatch> watch_;
};

TEST(FaultGuardTest, CatchesOneFaultAfterAnother) {
  const Trap trap;
  for (uint64_t offset = 0; offset < 3 * kPageBytes; offset += 97) {
    ASSERT_FALSE(Guarded([&] { trap.Touch(offset); }));
    ASSERT_TRUE(Guarded([] {}));
  }
}

TEST(FaultGuardTest, AMachineCheckFailsTheAccessAndNamesOnePage) {
  Trap trap;
  EXPECT_FALSE(Guarded([&] { trap.Signal(BUS_MCEERR_AR, kPageBytes + 5); }));
  EXPECT_THAT(trap.watch()->TakeSignalledPages(), testing::ElementsAre(kPageBytes));
  EXPECT_THAT(trap.watch()->TakeSignalledPages(), testing::IsEmpty());
}

TEST(FaultGuardTest, AnAdvisoryMachineCheckIsOnlyNoted) {
  Trap trap;
  trap.Signal(BUS_MCEERR_AO, 0);
  trap.Signal(BUS_MCEERR_AO, 64);
  EXPECT_TRUE(Guarded([&] { trap.Signal(BUS_MCEERR_AO, 2 * kPageBytes); }));
  EXPECT_THAT(trap.watch()->TakeSignalledPages(), testing::ElementsAre(0, 2 * kPageBytes));
}

// Each child starts afresh, so the handler that it sets comes before the guard's.
class FaultGuardDeathTest : public testing::Test {
 protected:
  FaultGuardDeathTest() { GTEST_FLAG_SET(death_test_style, "threadsafe"); }

  static void RunAfter(void (*handler)(int), void (*body)(Trap&)) {
    (void)std::signal(SIGSEGV, handler);
    (void)std::signal(SIGBUS, handler);
    Trap trap;
    body(trap);
  }

  static void TouchOutside(Trap& trap) {
    (void)Guarded([&] { trap.Touch(3 * kPageBytes); });
  }
};

TEST_F(FaultGuardDeathTest, AFaultOutsideThePoolKills) {
  EXPECT_EXIT(RunAfter(SIG_DFL, TouchOutside), testing::KilledBySignal(SIGSEGV), "");
}

TEST_F(FaultGuardDeathTest, AFaultOutsideThePoolReachesTheEarlierHandler) {
  EXPECT_EXIT(RunAfter([](int) { _exit(kReporterExitStatus); }, TouchOutside),
              testing::ExitedWithCode(kReporterExitStatus), "");
}

TEST_F(FaultGuardDeathTest, AnUnguardedFaultInThePoolKills) {
  EXPECT_EXIT(RunAfter(SIG_DFL, [](Trap& trap) { trap.Touch(0); }),
              testing::KilledBySignal(SIGSEGV), "");
}

TEST_F(FaultGuardDeathTest, AFaultInAClosedPoolKills) {
  const auto body = [](Trap& trap) {
    trap.watch().reset();
    (void)Guarded([&] { trap.Touch(0); });
  };
  EXPECT_EXIT(RunAfter(SIG_DFL, body), testing::KilledBySignal(SIGSEGV), "");
}

TEST_F(FaultGuardDeathTest, ASignalFromAProcessKills) {
  EXPECT_EXIT(RunAfter(SIG_DFL, [](Trap&) { (void)std::raise(SIGBUS); }),
              testing::KilledBySignal(SIGBUS), "");
}

}  // namespace
}  // namespace pangolin::test
