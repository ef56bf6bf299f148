#include "engine/media/disk/held_pages.h"

#include <algorithm>
#include <bit>
#include <utility>

#include <absl/container/inlined_vector.h>

#include "engine/base/status.h"

namespace pangolin {
namespace {

constexpr uint64_t kMaxTallies = uint64_t{1} << 18;

}  // namespace

HeldPages::HeldPages(const Readable& below, Listener* listener)
    : below_(below),
      listener_(listener),
      tallies_(std::min(std::bit_ceil(below.size() / kPageBytes + 1), kMaxTallies)) {}

HeldPages::Frame* HeldPages::Find(uint64_t page) const {
  const auto& frames = ShardOf(page).frames;
  const auto found = frames.find(page);
  return found == frames.end() ? nullptr : found->second.get();
}

HeldPages::Frame& HeldPages::Add(uint64_t page, std::unique_ptr<Frame> frame) {
  ++TallyOf(page);
  ++count_;
  return *(ShardOf(page).frames[page] = std::move(frame));
}

HeldPages::Frame& HeldPages::FindOrAdd(uint64_t page) {
  Frame* frame = Find(page);
  return frame != nullptr ? *frame : Add(page, std::make_unique<Frame>());
}

bool HeldPages::ReadBelow(uint64_t page, Page& out) const {
  const uint64_t length = std::min(kPageBytes, below_.size() - page);
  std::fill(out.begin() + length, out.end(), std::byte{0});
  return below_.Read(page, MutableBytes(out).first(length));
}

// The copy has to be made under the lock, or another thread could change the page, write it back
// and release it in between. The wait for the device need not be.
std::unique_lock<std::mutex> HeldPages::LockToLoad(uint64_t page) const {
  if (std::byte probe{}; !MayBeHeld(page)) (void)below_.Read(page, {&probe, 1});
  return std::unique_lock(ShardOf(page).mutex);
}

HeldPages::Frame* HeldPages::Load(uint64_t page) {
  if (Frame* frame = Find(page)) return Complete(page, *frame) ? frame : nullptr;
  auto frame = std::make_unique_for_overwrite<Frame>();
  return ReadBelow(page, frame->bytes) ? &Add(page, std::move(frame)) : nullptr;
}

bool HeldPages::Complete(uint64_t page, Frame& frame) const {
  if (frame.poisoned) return false;
  if (frame.known.empty()) return true;
  Page whole;
  if (!ReadBelow(page, whole)) return false;
  for (const Range part : std::exchange(frame.known, {})) {
    CopyTo(&whole[part.offset], Bytes(frame.bytes).subspan(part.offset, part.length));
  }
  frame.bytes = whole;
  Tell(page, frame);
  return true;
}

void HeldPages::Changed(uint64_t page, Frame& frame) const {
  frame.version.stamp = ++ShardOf(page).last_stamp;
  Tell(page, frame);
}

void HeldPages::Tell(uint64_t page, const Frame& frame) const {
  if (listener_ != nullptr) listener_->OnChange(page, frame.known.empty() ? &frame.bytes : nullptr);
}

// A page is released only once what lies below is the same, so either is right to read then.
bool HeldPages::ReadPart(PagePart part, std::byte* out) const {
  if (MayBeHeld(part.page)) {
    const std::scoped_lock lock(ShardOf(part.page).mutex);
    if (Frame* frame = Find(part.page)) {
      if (!Complete(part.page, *frame)) return false;
      CopyTo(out, Bytes(frame->bytes).subspan(part.in_page, part.length));
      return true;
    }
  }
  return below_.Read(part.range().offset, {out, part.length});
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
    if (frame == nullptr) {
      whole = false;
      frame = &FindOrAdd(part.page);
      const Range written{part.in_page, part.length};
      if (std::ranges::count(frame->known, written) == 0) frame->known.push_back(written);
    }
    CopyTo(&frame->bytes[part.in_page], bytes.subspan(part.in_range, part.length));
    Changed(part.page, *frame);
    return true;
  });
  return whole;
}

bool HeldPages::Hold(Range range) {
  return ForEachPagePart(range, [this](PagePart part) {
    const std::unique_lock lock = LockToLoad(part.page);
    return Load(part.page) != nullptr;
  });
}

void HeldPages::Blank(uint64_t page) {
  const std::scoped_lock lock(ShardOf(page).mutex);
  Frame& frame = FindOrAdd(page);
  frame = {.version = {.on_bad_block = true}};
  Changed(page, frame);
}

bool HeldPages::Keep(uint64_t page) {
  const std::unique_lock lock = LockToLoad(page);
  Frame* frame = Load(page);
  if (frame == nullptr) return false;
  frame->version.on_bad_block = true;
  Changed(page, *frame);
  return true;
}

void HeldPages::Poison(uint64_t page) {
  const std::scoped_lock lock(ShardOf(page).mutex);
  FindOrAdd(page).poisoned = true;
}

bool HeldPages::IsPoisoned(uint64_t page) const {
  const std::scoped_lock lock(ShardOf(page).mutex);
  const Frame* frame = Find(page);
  return frame != nullptr && frame->poisoned;
}

bool HeldPages::IsHeld(uint64_t page) const {
  if (!MayBeHeld(page)) return false;
  const std::scoped_lock lock(ShardOf(page).mutex);
  return Find(page) != nullptr;
}

std::vector<uint64_t> HeldPages::List() const {
  std::vector<uint64_t> pages;
  if (count() == 0) return pages;
  for (Shard& shard : shards_) {
    const std::scoped_lock lock(shard.mutex);
    for (const auto& [page, frame] : shard.frames) pages.push_back(page);
  }
  std::ranges::sort(pages);
  return pages;
}

std::optional<HeldPages::Version> HeldPages::Copy(uint64_t page, Page& out) const {
  if (!MayBeHeld(page)) return std::nullopt;
  const std::scoped_lock lock(ShardOf(page).mutex);
  Frame* frame = Find(page);
  if (frame == nullptr || !Complete(page, *frame)) return std::nullopt;
  CopyTo(out.data(), frame->bytes);
  return frame->version;
}

void HeldPages::Release(uint64_t page, std::optional<uint64_t> stamp) {
  const std::scoped_lock lock(ShardOf(page).mutex);
  const Frame* frame = Find(page);
  if (frame == nullptr || (stamp && frame->version.stamp != *stamp)) return;
  ShardOf(page).frames.erase(page);
  --TallyOf(page);
  --count_;
  if (listener_ != nullptr) listener_->OnRelease(page);
}

void HeldPages::Announce() const {
  for (Shard& shard : shards_) {
    const std::scoped_lock lock(shard.mutex);
    for (const auto& [page, frame] : shard.frames) Tell(page, *frame);
  }
}

}  // namespace pangolin
