#include "engine/media/simulated/volatile_stores.h"

#include <bitset>
#include <ranges>
#include <utility>

#include "engine/media/disk/page_parts.h"

namespace pangolin {
namespace {

using LinesOfPage = std::bitset<kPageBytes / kCacheLineBytes>;

}  // namespace

VolatileStores::VolatileStores(SharedImage durable, uint64_t fingerprint)
    : durable_(std::move(durable)), fingerprint_(fingerprint) {}

void VolatileStores::Record(uint64_t offset, const std::byte* contents, uint64_t moment,
                            uint64_t streamer) {
  histories_[RoundDown(offset, kPageBytes)].push_back(
      {offset % kPageBytes, moment, streamer, LoadAs<decltype(LineVersion::contents)>(contents)});
}

void VolatileStores::Retire(Range range, uint64_t moment, uint64_t thread) {
  if (range.length == 0) return;
  auto entry = histories_.lower_bound(RoundDown(range.offset, kPageBytes));
  while (entry != histories_.end() && entry->first < range.end()) {
    const uint64_t page = entry->first;
    PageHistory& history = entry->second;
    LinesOfPage held_up;  // behind another thread's non-temporal store
    size_t kept = 0;
    for (const LineVersion& version : history) {
      const uint64_t line = version.in_page / kCacheLineBytes;
      if (version.streamer != kNoThread && version.streamer != thread) held_up.set(line);
      const Range place = {page + version.in_page, kCacheLineBytes};
      if (version.moment <= moment && !held_up[line] && range.Intersect(place).length != 0) {
        MakeDurable(place.offset, version.contents);
      } else {
        history[kept++] = version;
      }
    }
    history.resize(kept);
    entry = kept == 0 ? histories_.erase(entry) : std::next(entry);
  }
}

void VolatileStores::Overwrite(uint64_t offset, Bytes bytes) {
  ForEachPagePart({offset, bytes.size()}, [&](PagePart part) {
    Page contents = durable_.PageAt(part.page);
    CopyTo(contents.data() + part.in_page, bytes.subspan(part.in_range, part.length));
    MakeDurable(part.page, contents);
    const auto entry = histories_.find(part.page);
    if (entry == histories_.end()) return true;
    for (LineVersion& version : entry->second) {
      const Range hit =
          Range{part.in_page, part.length}.Intersect({version.in_page, kCacheLineBytes});
      if (hit.length == 0) continue;
      CopyTo(&version.contents[hit.offset - version.in_page],
             Bytes(contents).subspan(hit.offset, hit.length));
    }
    return true;
  });
}

// The fingerprint is a sum over words, so that a change costs only the words it touches.
void VolatileStores::MakeDurable(uint64_t offset, Bytes words) {
  std::byte* to = durable_.MutablePageAt(offset).data() + offset % kPageBytes;
  for (uint64_t at = 0; at < words.size(); at += kWordBytes) {
    const auto before = LoadAs<uint64_t>(to + at);
    const auto after = LoadAs<uint64_t>(&words[at]);
    if (before == after) continue;
    const uint64_t salt = Scatter(offset + at);
    fingerprint_ += Scatter(salt ^ after) - Scatter(salt ^ before);
    StoreAs(to + at, after);
  }
}

// Walks back in time. A unit is written out at the first moment for which its coin comes up, and
// takes each of its parts from the newest version that is not later.
void VolatileStores::KeepSurvivors(uint64_t page, const PageHistory& history,
                                   const Survival& survival) {
  const auto coin = [&](uint64_t unit, uint64_t moment) {
    return Scatter(Scatter(survival.seed + page + unit) + moment) % Survival::kAlways <
           survival.odds;
  };
  const uint64_t step = std::min(survival.grain_bytes, kCacheLineBytes);
  std::bitset<kPageBytes / kWordBytes> written_out;  // by unit
  std::bitset<kPageBytes / kWordBytes> settled;      // by step
  for (const LineVersion& version : std::views::reverse(history)) {
    for (uint64_t in_line = 0; in_line < kCacheLineBytes; in_line += step) {
      const uint64_t at = version.in_page + in_line;
      const uint64_t unit = at / survival.grain_bytes;
      if (settled[at / step]) continue;
      // Without the coin for moment 0, a busy word would hardly ever keep its durable value.
      if (!written_out[unit] && !(coin(unit, 0) && coin(unit, version.moment))) continue;
      written_out.set(unit);
      settled.set(at / step);
      MakeDurable(page + at, Bytes(version.contents).subspan(in_line, step));
    }
  }
}

VolatileStores VolatileStores::AfterPowerCut(const Survival& survival) {
  VolatileStores after(durable_.Fork(), fingerprint_);
  if (survival.odds == 0) return after;
  for (const auto& [page, history] : histories_) after.KeepSurvivors(page, history, survival);
  return after;
}

VolatileStores VolatileStores::AfterKill() {
  VolatileStores after(durable_.Fork(), fingerprint_);
  after.histories_ = histories_;
  for (auto& [page, history] : after.histories_) {
    for (LineVersion& version : history) version.streamer = kNoThread;
  }
  return after;
}

std::vector<uint64_t> VolatileStores::VolatilePages() const {
  std::vector<uint64_t> pages;
  pages.reserve(histories_.size());
  for (const auto& [page, history] : histories_) pages.push_back(page);
  return pages;
}

uint64_t VolatileStores::volatile_lines() const {
  uint64_t count = 0;
  for (const auto& [page, history] : histories_) {
    LinesOfPage lines;
    for (const LineVersion& version : history) lines.set(version.in_page / kCacheLineBytes);
    count += lines.count();
  }
  return count;
}

}  // namespace pangolin
