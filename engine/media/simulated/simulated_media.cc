#include "engine/media/simulated/simulated_media.h"

#include <array>
#include <atomic>
#include <bit>
#include <cstring>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/disk/page_parts.h"
#include "engine/media/xor_pages.h"

namespace pangolin {
namespace {

// Unlike std::thread::id it is never reused, so no thread inherits another's flushes.
uint64_t ThisSimulatedThread() {
  static std::atomic<uint64_t> last = VolatileStores::kNoThread;
  static thread_local const uint64_t kThisThread = ++last;
  return kThisThread;
}

}  // namespace

// Even odds alone would almost never leave a record whole but for one word, or lose all of it.
Survival SimulatedMedia::ChooseSurvival(uint64_t seed) const {
  constexpr std::array<uint64_t, 12> kOdds = {0,  8,  16, 32, 45, 45,
                                              45, 56, 60, 63, 63, Survival::kAlways};
  constexpr uint64_t kSector = kSectorBytes;
  constexpr std::array<uint64_t, 5> kPmemGrains = {8, 8, kCacheLineBytes, kCacheLineBytes,
                                                   kPageBytes};
  // A sector tears too, if it is stored to while the device reads it.
  constexpr std::array<uint64_t, 5> kFileGrains = {8, kSector, kSector, kPageBytes, kPageBytes};
  const auto& grains = model_ == Model::kPmem ? kPmemGrains : kFileGrains;
  const uint64_t choice = Scatter(seed);
  return {grains[choice % grains.size()], kOdds[(choice >> 32) % kOdds.size()], Scatter(choice)};
}

SimulatedMedia::SimulatedMedia(uint64_t size_bytes, Model model)
    : size_(size_bytes),
      model_(model),
      visible_(size_bytes),
      stores_(size_bytes),
      durable_size_(size_bytes) {}

Durability SimulatedMedia::durability() const {
  return model_ == Model::kPmem ? Durability::kPmem : Durability::kMsync;
}

void SimulatedMedia::CheckBounds(Range range) const {
  PGL_CHECK(range.offset <= size_ && range.length <= size_ - range.offset);
}

bool SimulatedMedia::Read(uint64_t offset, MutableBytes out) const {
  CheckBounds({offset, out.size()});
  const std::lock_guard lock(mutex_);
  return ForEachPagePart({offset, out.size()}, [&](PagePart part) {
    if (Faults(part.page)) return false;
    std::memcpy(&out[part.in_range], &visible_.PageAt(part.page)[part.in_page], part.length);
    return true;
  });
}

bool SimulatedMedia::XorPages(std::span<const uint64_t> pages, Page& out) const {
  const std::lock_guard lock(mutex_);
  XorOperands operands;
  for (const uint64_t page : pages) {
    CheckBounds({page, kPageBytes});
    PGL_CHECK(page % kPageBytes == 0);
    if (Faults(page)) return false;
    operands.push_back(const_cast<std::byte*>(visible_.PageAt(page).data()));  // only read
  }
  operands.push_back(out.data());
  XorIntoLast(operands);
  return true;
}

bool SimulatedMedia::Store(uint64_t offset, Bytes bytes, uint64_t streamer) {
  CheckBounds({offset, bytes.size()});
  ++moment_;
  return ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
    if (Faults(part.page)) return false;
    MarkDirty(part.page);
    const bool detached = cache_.detached.contains(part.page);
    Page& page = visible_.MutablePageAt(part.page);
    const Range stored = {part.in_page, part.length};
    for (uint64_t line = RoundDown(stored.offset, kCacheLineBytes); line < stored.end();
         line += kCacheLineBytes) {
      const Range hit = stored.Intersect({line, kCacheLineBytes});
      const std::byte* from = &bytes[part.in_range + hit.offset - stored.offset];
      if (std::memcmp(&page[hit.offset], from, hit.length) == 0) continue;
      std::memcpy(&page[hit.offset], from, hit.length);
      if (detached) continue;
      // libpmem stores part of a line through the cache.
      stores_.Record(part.page + line, &page[line], moment_,
                     hit.length == kCacheLineBytes ? streamer : VolatileStores::kNoThread);
    }
    return true;
  });
}

bool SimulatedMedia::Write(uint64_t offset, Bytes bytes) {
  const std::lock_guard lock(mutex_);
  return Store(offset, bytes, VolatileStores::kNoThread);
}

bool SimulatedMedia::Stream(uint64_t offset, Bytes bytes) {
  if (model_ == Model::kFile) return Write(offset, bytes);
  const std::lock_guard lock(mutex_);
  const bool stored = Store(offset, bytes, ThisSimulatedThread());
  flushes_[ThisSimulatedThread()].push_back({{offset, bytes.size()}, moment_});
  return stored;
}

void SimulatedMedia::Flush(std::span<const Range> ranges) {
  const std::lock_guard lock(mutex_);
  for (const Range range : ranges) {
    CheckBounds(range);
    if (model_ == Model::kPmem) flushes_[ThisSimulatedThread()].push_back({range, moment_});
  }
}

absl::Status SimulatedMedia::BeginSync(std::unique_lock<std::mutex>& lock) {
  if (const auto observer = observer_) {
    lock.unlock();
    (*observer)();
    lock.lock();
  }
  ++fence_count_;
  if (std::exchange(cache_.error_is_uncollected, false) || fence_count_ == lone_bad_fence_ ||
      fence_count_ > last_good_fence_.value_or(UINT64_MAX)) {
    if (model_ == Model::kFile) FailWriteBackLocked(ChooseSurvival(moment_));
    return absl::UnavailableError("cannot sync the simulated pool: Input/output error");
  }
  return absl::OkStatus();
}

absl::Status SimulatedMedia::Fence(std::span<const Range> flushed) {
  std::unique_lock lock(mutex_);
  PGL_RETURN_IF_ERROR(BeginSync(lock));
  const uint64_t thread = ThisSimulatedThread();
  for (const Range range : flushed) {
    CheckBounds(range);
    if (model_ == Model::kPmem || range.length == 0) continue;
    const uint64_t first = RoundDown(range.offset, kSectorBytes);
    stores_.Retire({first, RoundUp(range.end(), kSectorBytes) - first}, moment_, thread);
  }
  if (const auto own = flushes_.extract(thread)) {
    for (const PendingFlush& flush : own.mapped())
      stores_.Retire(flush.range, flush.moment, thread);
  }
  return absl::OkStatus();
}

absl::Status SimulatedMedia::FenceAll() {
  const Range all = {0, size_};
  return Fence({&all, 1});
}

absl::StatusOr<uint64_t> SimulatedMedia::Extend(Range added) {
  const std::lock_guard lock(mutex_);
  if (added.end() > std::max(capacity_bytes_, size())) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the simulated disk has only ", capacity_bytes_, " bytes"));
  }
  visible_.Lengthen(added.end());
  stores_.Lengthen(added.end());
  return size_.exchange(std::max(size(), added.end()));
}

absl::Status SimulatedMedia::SyncSize() {
  std::unique_lock lock(mutex_);
  PGL_RETURN_IF_ERROR(BeginSync(lock));
  durable_size_ = size_;
  return absl::OkStatus();
}

// What is cut off is zeros if the medium is extended again.
void SimulatedMedia::Shorten(uint64_t size_bytes) {
  const Page zeros = {};
  ForEachPagePart({size_bytes, size_ - size_bytes}, [&](PagePart part) {
    if (visible_.PageAt(part.page) != zeros) {
      Overwrite(part.range().offset, Bytes(zeros).first(part.length));
    }
    return true;
  });
  cache_.unreadable.erase(cache_.unreadable.lower_bound(size_bytes), cache_.unreadable.end());
  bad_pages_.erase(bad_pages_.lower_bound(size_bytes), bad_pages_.end());
  size_ = durable_size_ = size_bytes;
}

void SimulatedMedia::Overwrite(uint64_t offset, Bytes bytes) {
  CheckBounds({offset, bytes.size()});
  stores_.Overwrite(offset, bytes);
  ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
    CopyTo(&visible_.MutablePageAt(part.page)[part.in_page],
           bytes.subspan(part.in_range, part.length));
    return true;
  });
}

void SimulatedMedia::ErasePage(uint64_t page) {
  PGL_CHECK(page % kPageBytes == 0 && page < size_);
  const Page zeros = {};
  Overwrite(page, Bytes(zeros).first(std::min(kPageBytes, size_ - page)));
  cache_.stale.erase(page);
  cache_.detached.erase(page);
}

void SimulatedMedia::Scribble(uint64_t offset, Bytes bytes) {
  const std::lock_guard lock(mutex_);
  Overwrite(offset, bytes);
}

absl::Status SimulatedMedia::PoisonPage(uint64_t page) {
  const std::lock_guard lock(mutex_);
  ErasePage(page);
  bad_pages_.insert(page);
  return absl::OkStatus();
}

absl::Status SimulatedMedia::WhyBad(uint64_t page) const {
  const std::lock_guard lock(mutex_);
  if (bad_pages_.contains(page)) return absl::DataLossError("it is poisoned");
  return absl::UnavailableError("the simulated device did not answer");
}

absl::Status SimulatedMedia::ClearPage(uint64_t page) {
  const std::lock_guard lock(mutex_);
  cache_.unreadable.erase(page);
  ErasePage(page);
  bad_pages_.erase(page);
  return absl::OkStatus();
}

absl::StatusOr<std::vector<uint64_t>> SimulatedMedia::ListBadPages() {
  const std::lock_guard lock(mutex_);
  if (!lists_bad_pages_) return absl::UnimplementedError("the simulated pool lists no bad blocks");
  return std::vector<uint64_t>(bad_pages_.begin(), bad_pages_.end());
}

absl::StatusOr<uint64_t> SimulatedMedia::UnsafeShutdownCount() {
  const std::lock_guard lock(mutex_);
  if (unsafe_shutdown_count_.has_value()) return *unsafe_shutdown_count_;
  return absl::UnimplementedError("the simulated pool counts no unsafe shutdowns");
}

std::unique_ptr<SimulatedMedia> SimulatedMedia::MakeImage(VolatileStores stores,
                                                          SharedImage visible) const {
  auto image = std::make_unique<SimulatedMedia>(size_, model_);
  image->stores_ = std::move(stores);
  image->visible_ = std::move(visible);
  image->moment_ = moment_;
  image->durable_size_ = durable_size_;
  image->capacity_bytes_ = capacity_bytes_;
  image->bad_pages_ = bad_pages_;
  image->cache_.unreadable = cache_.unreadable;
  image->lists_bad_pages_ = lists_bad_pages_;
  image->unsafe_shutdown_count_ = unsafe_shutdown_count_;
  return image;
}

std::unique_ptr<SimulatedMedia> SimulatedMedia::CrashImage(uint64_t seed) const {
  return CrashImage(ChooseSurvival(seed));
}

std::unique_ptr<SimulatedMedia> SimulatedMedia::CrashImage(const Survival& survival) const {
  PGL_CHECK(std::has_single_bit(survival.grain_bytes) && survival.grain_bytes >= sizeof(uint64_t) &&
            survival.grain_bytes <= kPageBytes);
  const std::lock_guard lock(mutex_);
  VolatileStores after = stores_.AfterPowerCut(survival);
  SharedImage visible = after.ForkDurable();
  std::unique_ptr<SimulatedMedia> image = MakeImage(std::move(after), std::move(visible));
  // A file system extends a file in several steps.
  const uint64_t kept = (size_ - durable_size_) * survival.odds / Survival::kAlways;
  image->Shorten(durable_size_ + kept);
  return image;
}

std::unique_ptr<SimulatedMedia> SimulatedMedia::KillImage() const {
  const std::lock_guard lock(mutex_);
  auto image = MakeImage(stores_.AfterKill(), visible_.Fork());
  image->cache_ = cache_;
  std::vector<PendingFlush>& orphans = image->flushes_[VolatileStores::kNoThread];
  for (const auto& [thread, own] : flushes_) orphans.insert(orphans.end(), own.begin(), own.end());
  return image;
}

void SimulatedMedia::FenceForTheDead() {
  const std::lock_guard lock(mutex_);
  for (const PendingFlush& flush : std::exchange(flushes_[VolatileStores::kNoThread], {})) {
    stores_.Retire(flush.range, flush.moment, VolatileStores::kNoThread);
  }
}

void SimulatedMedia::SetObserver(std::function<void()> observer) {
  const std::lock_guard lock(mutex_);
  observer_ = observer ? std::make_shared<std::function<void()>>(std::move(observer)) : nullptr;
}

void SimulatedMedia::FailFencesAfter(uint64_t fences) {
  const std::lock_guard lock(mutex_);
  last_good_fence_ = std::min(fence_count_ + fences, last_good_fence_.value_or(UINT64_MAX));
}

void SimulatedMedia::FailOneFenceAfter(uint64_t fences) {
  const std::lock_guard lock(mutex_);
  lone_bad_fence_ = fence_count_ + fences + 1;
}

void SimulatedMedia::SetCapacity(uint64_t size_bytes) {
  const std::lock_guard lock(mutex_);
  capacity_bytes_ = size_bytes;
}

void SimulatedMedia::SetListsBadPages(bool lists) {
  const std::lock_guard lock(mutex_);
  lists_bad_pages_ = lists;
}

void SimulatedMedia::SetUnsafeShutdownCount(uint64_t count) {
  const std::lock_guard lock(mutex_);
  unsafe_shutdown_count_ = count;
}

uint64_t SimulatedMedia::Fingerprint() const {
  const std::lock_guard lock(mutex_);
  uint64_t fingerprint = stores_.fingerprint() + durable_size_;
  for (const uint64_t page : bad_pages_) fingerprint = Scatter(fingerprint + page);
  for (const uint64_t page : cache_.unreadable) fingerprint = Scatter(fingerprint - page);
  return fingerprint;
}

uint64_t SimulatedMedia::volatile_lines() const {
  const std::lock_guard lock(mutex_);
  return stores_.volatile_lines();
}

std::vector<uint64_t> SimulatedMedia::VolatilePages() const {
  const std::lock_guard lock(mutex_);
  return stores_.VolatilePages();
}

uint64_t SimulatedMedia::bad_page_count() const {
  const std::lock_guard lock(mutex_);
  return bad_pages_.size();
}

uint64_t SimulatedMedia::fence_count() const {
  const std::lock_guard lock(mutex_);
  return fence_count_;
}

}  // namespace pangolin
