#include "engine/media/disk/held_pages.h"

#include <algorithm>
#include <bit>
#include <utility>

#include <absl/container/inlined_vector.h>

#include "engine/base/status.h"

namespace pangolin {
namespace {

constexpr uint64_t kMaxShards = 256;
constexpr uint64_t kMaxTallies = uint64_t{1} << 18;
constexpr uint64_t kGrainBytes = PartialPage::kGrainBytes;

}  // namespace

HeldPages::HeldPages(const Readable& below, Listener* listener)
    : below_(below),
      listener_(listener),
      shards_(std::clamp<uint64_t>(std::bit_ceil(below.size() / kMiB), 16, kMaxShards)),
      tallies_(std::min(std::bit_ceil(below.size() / kPageBytes + 1), kMaxTallies)) {}

HeldPages::Frame* HeldPages::Find(uint64_t page) const {
  auto& frames = ShardOf(page).frames;
  const auto found = frames.find(page);
  return found == frames.end() ? nullptr : &found->second;
}

HeldPages::Frame& HeldPages::FindOrAdd(uint64_t page) {
  const auto [found, is_new] = ShardOf(page).frames.try_emplace(page);
  if (is_new) {
    ++TallyOf(page);
    bytes_ += kFrameOverheadBytes;
  }
  return found->second;
}

void HeldPages::Store(Frame& frame, uint64_t at, Bytes bytes) const {
  const uint64_t before = frame.bytes.memory_bytes();
  frame.bytes.Set(at, bytes, spares_);
  if (frame.bytes.memory_bytes() != before) bytes_ += frame.bytes.memory_bytes() - before;
}

void HeldPages::AddScrap(Frame& frame, uint64_t at, Bytes bytes) {
  if (!frame.scraps) frame.scraps = std::make_unique<std::vector<Scrap>>();
  std::erase_if(*frame.scraps, [&](const Scrap& old) {
    return old.at >= at && old.at + old.bytes.size() <= at + bytes.size();
  });
  frame.scraps->push_back({at, {bytes.begin(), bytes.end()}});
}

bool HeldPages::ReadBelow(uint64_t page, Page& out) const {
  const uint64_t length = std::min(kPageBytes, below_.size() - page);
  std::fill(out.begin() + length, out.end(), std::byte{0});
  return below_.Read(page, MutableBytes(out).first(length));
}

// The copy has to be made under the lock, or another thread could change the page, write it back
// and release it in between. The wait for the device need not be.
std::unique_lock<std::mutex> HeldPages::LockToLoad(uint64_t page) const {
  std::unique_lock lock(ShardOf(page).mutex);
  if (const Frame* frame = Find(page); frame != nullptr && frame->bytes.is_whole()) return lock;
  lock.unlock();
  std::byte probe{};
  (void)below_.Read(page, {&probe, 1});
  lock.lock();
  return lock;
}

HeldPages::Frame* HeldPages::Load(uint64_t page) {
  if (Frame* frame = Find(page)) return Complete(page, *frame) ? frame : nullptr;
  Page whole;
  if (!ReadBelow(page, whole)) return nullptr;
  Frame& frame = FindOrAdd(page);
  Store(frame, 0, whole);
  return &frame;
}

bool HeldPages::Compose(uint64_t page, const Frame& frame, Page& out) const {
  if (frame.poisoned || (!frame.bytes.is_whole() && !ReadBelow(page, out))) return false;
  frame.bytes.Overlay(0, out);
  if (!frame.scraps) return true;
  for (const Scrap& scrap : *frame.scraps) CopyTo(&out[scrap.at], scrap.bytes);
  return true;
}

bool HeldPages::Complete(uint64_t page, Frame& frame) const {
  if (frame.bytes.is_whole()) return !frame.poisoned;
  Page whole;
  if (!Compose(page, frame, whole)) return false;
  Store(frame, 0, whole);
  frame.scraps.reset();
  if (std::exchange(frame.awaited, false)) listener_->OnChange(page, &whole);
  return true;
}

void HeldPages::Changed(uint64_t page, Frame& frame) const {
  frame.stamp = ++ShardOf(page).last_stamp;
  Tell(page, frame);
}

void HeldPages::Tell(uint64_t page, Frame& frame) const {
  if (listener_ == nullptr || !listener_->Follows(page)) return;
  Page whole;
  frame.awaited = false;
  frame.awaited = !Complete(page, frame) || !Compose(page, frame, whole);
  listener_->OnChange(page, frame.awaited ? nullptr : &whole);
}

// What lies below is read with no lock, since that may wait for the device. A write-back meanwhile
// changes only bytes that the frame has. But once the frame has been released, those that were
// read may be older than it was.
bool HeldPages::ReadPart(PagePart part, std::byte* out) const {
  const MutableBytes bytes(out, part.length);
  if (!MayBeHeld(part.page)) return below_.Read(part.range().offset, bytes);
  Shard& shard = ShardOf(part.page);
  std::unique_lock lock(shard.mutex);
  Frame* frame = Find(part.page);
  if (frame == nullptr || !frame->bytes.is_whole()) {
    const uint64_t releases = shard.releases;
    lock.unlock();
    const bool read = below_.Read(part.range().offset, bytes);
    if (frame == nullptr || !read) return read;
    lock.lock();
    if (shard.releases != releases && !below_.Read(part.range().offset, bytes)) return false;
    frame = Find(part.page);
    if (frame == nullptr) return true;
  }
  if (frame->poisoned || ((frame->awaited || frame->scraps) && !Complete(part.page, *frame)))
    return false;
  frame->bytes.Overlay(part.in_page, bytes);
  return true;
}

bool HeldPages::Read(uint64_t offset, MutableBytes out) const {
  const Range range{offset, out.size()};
  if (ForEachPagePart(range, [this](PagePart part) { return !MayBeHeld(part.page); })) {
    return below_.Read(offset, out);
  }
  PGL_CHECK(range.end() <= below_.size());
  return ForEachPagePart(range, [&](PagePart part) { return ReadPart(part, &out[part.in_range]); });
}

bool HeldPages::XorPages(std::span<const uint64_t> pages, Page& out) const {
  absl::InlinedVector<uint64_t, 128> clean;
  absl::InlinedVector<uint64_t, 128> held;
  for (const uint64_t page : pages) (MayBeHeld(page) ? held : clean).push_back(page);
  if (!below_.XorPages(clean, out)) return false;
  return std::ranges::all_of(held, [&](uint64_t page) {
    Page bytes;
    if (!Read(page, bytes)) return false;
    XorInto(out.data(), bytes.data(), nullptr, kPageBytes);
    return true;
  });
}

bool HeldPages::Write(uint64_t offset, Bytes bytes) {
  PGL_CHECK(offset <= below_.size() && bytes.size() <= below_.size() - offset);
  bool whole = true;
  ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
    const std::unique_lock lock = LockToLoad(part.page);
    Frame* frame = Load(part.page);
    const Bytes some = bytes.subspan(part.in_range, part.length);
    if (frame == nullptr) {
      whole = false;
      frame = &FindOrAdd(part.page);
      AddScrap(*frame, part.in_page, some);
    } else {
      Store(*frame, part.in_page, some);
    }
    Changed(part.page, *frame);
    return true;
  });
  return whole;
}

void HeldPages::Patch(uint64_t offset, Bytes bytes) {
  PGL_CHECK(offset <= below_.size() && bytes.size() <= below_.size() - offset);
  ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
    const std::scoped_lock lock(ShardOf(part.page).mutex);
    Frame& frame = FindOrAdd(part.page);
    frame.patched = true;
    const Bytes some = bytes.subspan(part.in_range, part.length);
    const bool fits = frame.bytes.is_whole() ||
                      (!frame.scraps && (part.in_page | part.length) % kGrainBytes == 0);
    const uint64_t before = frame.bytes.memory_bytes();
    fits ? Store(frame, part.in_page, some) : AddScrap(frame, part.in_page, some);
    // A whole page is quicker to read and to change, and this one is likely to be changed again.
    if (const uint64_t now = frame.bytes.memory_bytes();
        now != before && now > kPageBytes / 4 && below_.IsCached(part.range())) {
      Complete(part.page, frame);
    }
    Changed(part.page, frame);
    return true;
  });
}

bool HeldPages::Hold(Range range) {
  return ForEachPagePart(range, [this](PagePart part) {
    const std::unique_lock lock = LockToLoad(part.page);
    return Load(part.page) != nullptr;
  });
}

// The table's misses come first, and overlap each other.
void HeldPages::Prefetch(std::span<const Range> ranges) const {
  if (memory_bytes() == 0) return;
  for (const Range range : ranges) __builtin_prefetch(&TallyOf(range.offset));
  for (const bool in_table : {true, false}) {
    for (const Range range : ranges) {
      const uint64_t page = RoundDown(range.offset, kPageBytes);
      if (!MayBeHeld(page)) continue;
      const std::scoped_lock lock(ShardOf(page).mutex);
      if (in_table) {
        ShardOf(page).frames.prefetch(page);
      } else if (const Frame* frame = Find(page)) {
        frame->bytes.Prefetch(range.offset - page, range.length);
      }
    }
  }
}

void HeldPages::Blank(uint64_t page, bool on_bad_block) {
  static constexpr Page kZeros{};
  const std::scoped_lock lock(ShardOf(page).mutex);
  Frame& frame = FindOrAdd(page);
  frame.on_bad_block |= on_bad_block;
  frame.poisoned = false;
  frame.scraps.reset();
  Store(frame, 0, kZeros);
  Changed(page, frame);
}

bool HeldPages::Keep(uint64_t page) {
  const std::unique_lock lock = LockToLoad(page);
  Frame* frame = Load(page);
  if (frame == nullptr) return false;
  frame->on_bad_block = true;
  Changed(page, *frame);
  return true;
}

void HeldPages::Poison(uint64_t page) {
  const std::scoped_lock lock(ShardOf(page).mutex);
  FindOrAdd(page).poisoned = true;
}

template <typename Test>
bool HeldPages::FrameIs(uint64_t page, Test test) const {
  if (!MayBeHeld(page)) return false;
  const std::scoped_lock lock(ShardOf(page).mutex);
  const Frame* frame = Find(page);
  return frame != nullptr && test(*frame);
}

bool HeldPages::IsPoisoned(uint64_t page) const {
  return FrameIs(page, [](const Frame& frame) { return frame.poisoned; });
}

bool HeldPages::IsHeld(uint64_t page) const {
  return FrameIs(page, [](const Frame& /*frame*/) { return true; });
}

bool HeldPages::IsWhole(uint64_t page) const {
  return FrameIs(page, [](const Frame& frame) { return frame.bytes.is_whole(); });
}

bool HeldPages::IsPatched(uint64_t page) const {
  return FrameIs(page, [](const Frame& frame) { return frame.patched && !frame.bytes.is_whole(); });
}

std::vector<uint64_t> HeldPages::List() const {
  std::vector<uint64_t> pages;
  if (memory_bytes() == 0) return pages;
  for (Shard& shard : shards_) {
    const std::scoped_lock lock(shard.mutex);
    for (const auto& [page, frame] : shard.frames) pages.push_back(page);
  }
  std::ranges::sort(pages);
  return pages;
}

std::optional<HeldPages::Version> HeldPages::Copy(uint64_t page, Page& out) const {
  if (!MayBeHeld(page)) return std::nullopt;
  const std::unique_lock lock = LockToLoad(page);
  const Frame* frame = Find(page);
  if (frame == nullptr || !Compose(page, *frame, out)) return std::nullopt;
  return Version{frame->stamp, frame->on_bad_block};
}

void HeldPages::Release(uint64_t page, std::optional<uint64_t> stamp) {
  Shard& shard = ShardOf(page);
  const std::scoped_lock lock(shard.mutex);
  const auto found = shard.frames.find(page);
  if (found == shard.frames.end() || (stamp && found->second.stamp != *stamp)) return;
  bytes_ -= kFrameOverheadBytes + found->second.bytes.memory_bytes();
  found->second.bytes.GiveBack(spares_);
  shard.frames.erase(found);
  ++shard.releases;
  --TallyOf(page);
  if (listener_ != nullptr && listener_->Follows(page)) listener_->OnRelease(page);
}

void HeldPages::Announce() const {
  for (Shard& shard : shards_) {
    const std::scoped_lock lock(shard.mutex);
    for (auto& [page, frame] : shard.frames) Tell(page, frame);
  }
}

}  // namespace pangolin
