#include "engine/kv/record/store_clock.h"

#include <algorithm>
#include <cstdlib>
#include <ctime>
#include <fstream>
#include <sstream>
#include <string>
#include <utility>

#include <isa-l/crc64.h>

#include "engine/kv/record/record.h"

namespace pangolin::kv {
namespace {

constexpr std::chrono::milliseconds kMilli{1};
// Keeps sums in range, whatever a damaged pool says.
constexpr int64_t kMaxSavedMillis = int64_t{1} << 56;

std::chrono::nanoseconds WallTime() { return std::chrono::system_clock::now().time_since_epoch(); }

// Unlike the steady clock, it goes on while the machine sleeps.
std::chrono::nanoseconds BootTime() {
  timespec now{};
  clock_gettime(CLOCK_BOOTTIME, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
}

// A time namespace moves the moment from which BootTime counts.
uint64_t ThisBoot() {
  std::ostringstream text;
  if (!(text << std::ifstream("/proc/sys/kernel/random/boot_id").rdbuf())) return 0;
  text << std::ifstream("/proc/self/timens_offsets").rdbuf();
  const std::string name = text.str();
  return crc64_ecma_refl(0, reinterpret_cast<const unsigned char*>(name.data()), name.size());
}

int64_t InRange(int64_t millis) { return std::clamp(millis, -kMaxSavedMillis, kMaxSavedMillis); }

uint64_t Shifted(uint64_t millis, int64_t change) {
  const auto size = static_cast<uint64_t>(change < 0 ? -change : change);
  return change < 0 ? millis - std::min(millis, size) : millis + std::min(kNever - millis, size);
}

int64_t Difference(uint64_t one, uint64_t other) {
  return InRange(static_cast<int64_t>(one - other));
}

}  // namespace

StoreClock::StoreClock(Sources sources, Saved saved) : sources_(std::move(sources)) {
  uint64_t wall = 0;
  if (sources_.wall_millis) {
    wall = sources_.wall_millis();
    if (sources_.steady) steady_start_ = sources_.steady();
  } else {
    sources_.wall_millis = [] { return static_cast<uint64_t>(WallTime() / kMilli); };
    sources_.steady = BootTime;
    sources_.boot = ThisBoot();
    const std::chrono::nanoseconds exact = WallTime();
    wall = exact / kMilli;
    steady_start_ = BootTime() - exact % kMilli;  // so that the two tick together
  }
  Resume(saved, wall);
  Now();
}

// The wall clock may have stepped while the store was closed. Where that leaves a doubt, the
// earlier time is taken: a key then lives too long, and is not lost.
void StoreClock::Resume(const Saved& saved, uint64_t wall) {
  const uint64_t floor = std::min<uint64_t>(saved.floor_millis, kMaxSavedMillis);
  const bool same_boot = saved.boot != 0 && saved.boot == sources_.boot;
  offset_millis_ = InRange(saved.offset_millis);
  uint64_t start = Shifted(wall, offset_millis_);
  if (offset_millis_ > 0) {
    // The clock had fallen behind. Has it been put right since, or nearly so?
    const int64_t behind = std::max<int64_t>(Difference(floor, wall), 0);
    if (same_boot || Difference(start, floor) >= behind) {
      start = wall;
      if (behind == 0 || !sources_.steady) offset_millis_ = behind;
    }
  }
  if (same_boot)
    start = std::max(start, Shifted(steady_start_ / kMilli, InRange(saved.boot_offset_millis)));
  latest_millis_ = start_millis_ = std::max(floor, start);
}

StoreClock::Saved StoreClock::ToSave(uint64_t now_millis) const {
  if (sources_.boot == 0) return {now_millis, offset_millis_};
  // Rounded so that a restart never gains time.
  const auto steady = std::chrono::ceil<std::chrono::milliseconds>(steady_start_) / kMilli;
  return {now_millis, offset_millis_, sources_.boot, Difference(start_millis_, steady)};
}

uint64_t StoreClock::SteadyMillis() const {
  return start_millis_ + (sources_.steady() - steady_start_) / kMilli;
}

std::pair<uint64_t, int64_t> StoreClock::Sample() const {
  const int64_t offset = offset_millis_;
  uint64_t now = sources_.steady ? SteadyMillis() : latest_millis_.load();
  const uint64_t wall = sources_.wall_millis();
  if (!sources_.steady) now = std::max(now, Shifted(wall, offset));
  return {now, Difference(now, wall)};
}

bool StoreClock::IsStep(int64_t offset_millis) const {
  return std::abs(offset_millis - offset_millis_) >= kLeastStepMillis;
}

uint64_t StoreClock::Now() {
  const auto [now, offset] = Sample();
  if (IsStep(offset)) NoteStep();
  if (sources_.steady) return now;
  uint64_t latest = latest_millis_;
  while (latest < now && !latest_millis_.compare_exchange_weak(latest, now)) {
  }
  return std::max(latest, now);
}

void StoreClock::Set(uint64_t millis) {
  const std::scoped_lock lock(stepping_);
  if (sources_.steady) start_millis_ += millis - SteadyMillis();
  latest_millis_ = millis;
  const int64_t offset = Difference(millis, sources_.wall_millis());
  offset_millis_ = sources_.steady && std::abs(offset) < kLeastStepMillis ? 0 : offset;
}

// A thread may have been held up between its readings of the two clocks, so they are read again.
void StoreClock::NoteStep() {
  const std::scoped_lock lock(stepping_);
  auto [now, offset] = Sample();
  if (!IsStep(offset) || (sources_.steady && SteadyMillis() - now > 1)) return;
  if (sources_.steady && std::abs(offset) < kLeastStepMillis) offset = 0;
  const int64_t step_millis = offset_millis_.exchange(offset) - offset;
  if (sources_.on_step) sources_.on_step(step_millis);
}

uint64_t ToUnixMillis(uint64_t expire_millis, int64_t offset_millis) {
  if (offset_millis == 0 || expire_millis == 0 || expire_millis == kNever) return expire_millis;
  return std::max<uint64_t>(Shifted(expire_millis, -InRange(offset_millis)), 1);
}

}  // namespace pangolin::kv
