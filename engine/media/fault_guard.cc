#include "engine/media/fault_guard.h"

#include <array>
#include <cerrno>
#include <csignal>
#include <mutex>
#include <thread>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"

namespace pangolin {
namespace {

// Slots are static and hold only atomics, so a handler can read one while its pool closes.
struct WatchSlot {
  std::atomic<uintptr_t> begin;  // 0 while the slot is free
  std::atomic<uint64_t> length_bytes;
  std::atomic<const FaultWatch::Rescue*> rescue;
  std::array<std::atomic<uintptr_t>, FaultWatch::kMaxSignalledPages> signalled;  // 0 where empty
};

std::array<WatchSlot, FaultWatch::kMaxMappings> watch_slots;
struct sigaction previous_bus_action;
struct sigaction previous_segv_action;

WatchSlot* FindWatchSlot(uintptr_t address) {
  for (WatchSlot& slot : watch_slots) {
    const uintptr_t begin = slot.begin;
    if (begin != 0 && address - begin < slot.length_bytes && slot.begin == begin) return &slot;
  }
  return nullptr;
}

// si_addr_lsb is the size of the page-table entry, 2 MiB on DAX, and not the size of the loss, so
// only the page of si_addr is noted. On device DAX even that is merely the first of its 2 MiB.
void NoteSignalledPage(WatchSlot& slot, uintptr_t address) {
  const uintptr_t page = RoundDown(address, kPageBytes);
  for (std::atomic<uintptr_t>& entry : slot.signalled) {
    uintptr_t held = 0;
    if (entry.compare_exchange_strong(held, page) || held == page) return;
  }
}

void PassSignalOn(int number, siginfo_t* info, void* context) {
  const struct sigaction& previous = number == SIGBUS ? previous_bus_action : previous_segv_action;
  if (previous.sa_handler == SIG_IGN && info->si_code <= 0) return;
  if (previous.sa_handler == SIG_DFL || previous.sa_handler == SIG_IGN) {
    (void)std::signal(number, SIG_DFL);
    (void)std::raise(number);
  } else if ((previous.sa_flags & SA_SIGINFO) != 0) {
    previous.sa_sigaction(number, info, context);
  } else {
    previous.sa_handler(number);
  }
}

// A store to a read-only view is the program's own bug, and would fault again for ever.
bool IsStore(const void* context) {
  constexpr greg_t kWriteBit = 2;  // of the x86 page-fault error code
  return (static_cast<const ucontext_t*>(context)->uc_mcontext.gregs[REG_ERR] & kWriteBit) != 0;
}

// The fault is synchronous, in a load of the program's own, so this is as safe as a call made
// there. It gets a thread because the handler may be on a small signal stack.
bool Rescued(const WatchSlot& slot, uintptr_t address, const ucontext_t& context) {
  const FaultWatch::Rescue* rescue = slot.rescue;
  if (rescue == nullptr) return false;
  const int saved_errno = errno;
  bool rescued = false;
  std::thread([&] {
    // It would inherit the handler's mask, under which its own faults may be fatal.
    pthread_sigmask(SIG_SETMASK, &context.uc_sigmask, nullptr);
    rescued = (*rescue)(address - slot.begin);
  }).join();
  errno = saved_errno;
  return rescued;
}

// A page on the kernel's bad-block list faults with BUS_ADRERR, exactly as a truncated file or a
// full disk does, so the code cannot tell them apart. Media::ClearPage does.
void HandleFault(int number, siginfo_t* info, void* context) {
  const auto address = reinterpret_cast<uintptr_t>(info->si_addr);
  const bool from_kernel = info->si_code > 0;  // otherwise si_addr means nothing
  if (WatchSlot* slot = from_kernel ? FindWatchSlot(address) : nullptr) {
    const bool advisory = number == SIGBUS && info->si_code == BUS_MCEERR_AO;
    const bool machine_check = advisory || (number == SIGBUS && info->si_code == BUS_MCEERR_AR);
    if (machine_check) NoteSignalledPage(*slot, address);
    if (!advisory && fault_landing != nullptr) {
      // SA_NODEFER is not enough: ThreadSanitizer, or a later handler that passes the fault on to
      // us, blocks signals of its own accord, and the next fault would then kill.
      pthread_sigmask(SIG_SETMASK, &static_cast<ucontext_t*>(context)->uc_sigmask, nullptr);
      siglongjmp(*std::exchange(fault_landing, nullptr), 1);
    }
    if (advisory ||
        (!IsStore(context) && Rescued(*slot, address, *static_cast<ucontext_t*>(context))))
      return;
    // All our own accesses are guarded, so this one reports poison that something else has met.
    if (machine_check && slot->rescue == nullptr) return;
  }
  PassSignalOn(number, info, context);
}

void InstallFaultHandlers() {
  struct sigaction action = {};
  action.sa_sigaction = HandleFault;
  // SA_ONSTACK lets a stack overflow reach the crash reporter behind us.
  action.sa_flags = SA_SIGINFO | SA_NODEFER | SA_ONSTACK | SA_RESTART;
  PGL_CHECK(sigaction(SIGBUS, &action, &previous_bus_action) == 0);
  PGL_CHECK(sigaction(SIGSEGV, &action, &previous_segv_action) == 0);
}

}  // namespace

absl::StatusOr<std::unique_ptr<FaultWatch>> FaultWatch::Start(Bytes mapping, const Rescue* rescue) {
  static std::once_flag installed;
  std::call_once(installed, InstallFaultHandlers);
  for (size_t index = 0; index < watch_slots.size(); ++index) {
    WatchSlot& slot = watch_slots[index];
    uintptr_t vacant = 0;
    if (slot.begin.compare_exchange_strong(vacant, reinterpret_cast<uintptr_t>(mapping.data()))) {
      slot.rescue = rescue;
      slot.length_bytes = RoundUp(mapping.size(), kPageBytes);
      return std::make_unique<FaultWatch>(index);
    }
  }
  return absl::ResourceExhaustedError(
      absl::StrCat("this process already maps ", kMaxMappings, " pools"));
}

FaultWatch::~FaultWatch() {
  WatchSlot& slot = watch_slots[slot_];
  slot.length_bytes = 0;
  for (std::atomic<uintptr_t>& entry : slot.signalled) entry = 0;
  slot.begin = 0;
}

std::vector<uint64_t> FaultWatch::TakeSignalledPages() const {
  WatchSlot& slot = watch_slots[slot_];
  std::vector<uint64_t> pages;
  for (std::atomic<uintptr_t>& entry : slot.signalled) {
    if (entry.load(std::memory_order_relaxed) == 0) continue;
    if (const uintptr_t page = entry.exchange(0); page != 0) pages.push_back(page - slot.begin);
  }
  return pages;
}

}  // namespace pangolin
