// No test can make a CPU reorder stores on demand, so this one watches the instructions go by.
#include <sys/ptrace.h>
#include <sys/user.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdlib>

#include "tests/media/media_testing.h"

namespace pangolin::test {
namespace {

// Steps through `action` in a child process.
template <typename Action>
bool RunsSfence(Action action) {
  constexpr uint64_t kSfence = 0xf8ae0f;
  action();  // so that the child need not step through the dynamic linker
  const pid_t child = fork();
  if (child == 0) {
    if (ptrace(PTRACE_TRACEME, 0, nullptr, nullptr) == 0 && raise(SIGSTOP) == 0) action();
    (void)raise(SIGKILL);
  }
  bool fenced = false;
  for (int status = 0; waitpid(child, &status, 0) == child && WIFSTOPPED(status);) {
    user_regs_struct registers = {};
    ptrace(PTRACE_GETREGS, child, nullptr, &registers);
    fenced |= (ptrace(PTRACE_PEEKTEXT, child, registers.rip, nullptr) & 0xffffff) == kSfence;
    ptrace(fenced ? PTRACE_KILL : PTRACE_SINGLESTEP, child, nullptr, nullptr);
  }
  return fenced;
}

// Returns a bit for each thing that is wrong.
int FindMissingFences() {
  const auto file = Must(PoolFile::CreateUnnamed(testing::TempDir() + "never-published", kMiB));
  Media& media = file->media();
  const std::array<uint64_t, 2> pages = {0, kPageBytes};
  alignas(kCacheLineBytes) Page page = {};
  return (RunsSfence([&] { (void)media.Read(0, page); }) ? 1 : 0) |
         (RunsSfence([&] { (void)media.FenceAll(); }) ? 0 : 2) |
         (RunsSfence([&] { (void)media.Fence({}); }) ? 0 : 4) |
         (RunsSfence([&] { (void)media.XorVectors(0, page); }) ? 0 : 8) |
         (RunsSfence([&] { (void)media.XorPages(pages, page); }) ? 0 : 16);
}

// libpmem reads its variables as it is loaded, so they are set for a new process.
TEST(StoreFenceDeathTest, StreamingStoresAreFencedOnACpuThatHasOnlyClflush) {
  if (kSanitized) GTEST_SKIP() << "a sanitizer's instructions are too many to step through";
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const std::array variables = {"PMEM_NO_CLWB", "PMEM_NO_CLFLUSHOPT", "PMEM_IS_PMEM_FORCE"};
  // NOLINTBEGIN(concurrency-mt-unsafe): the only thread
  for (const char* variable : variables) setenv(variable, "1", 1);
  EXPECT_EXIT(_exit(FindMissingFences()), testing::ExitedWithCode(0), "");
  for (const char* variable : variables) unsetenv(variable);
  // NOLINTEND(concurrency-mt-unsafe)
}

}  // namespace
}  // namespace pangolin::test
