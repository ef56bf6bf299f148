// The ways in which a life's medium is harmed.
#include <algorithm>
#include <utility>

#include <pangolin/transaction.h>

#include "tests/crash/life.h"
#include "tests/support/small_pool.h"

namespace pangolin::test {

std::string World::ForeignBytes(Range range) {
  if (other_pool == nullptr) {
    PoolLayout other = layout;
    other.seed += 2;
    std::shared_ptr<SimulatedMedia> media = NewMedia(other);
    const std::unique_ptr<Pool> pool = OpenPool(*media);
    Transaction transaction(*pool);
    transaction.SetRoot(Must(transaction.Allocate(100, 1)).id);
    if (!transaction.Commit().ok()) throw std::runtime_error("cannot fill the other pool");
    other_pool = std::move(media);
  }
  std::string bytes(range.length, '\0');
  if (range.end() > other_pool->size() ||
      !other_pool->Read(range.offset, std::as_writable_bytes(std::span(bytes)))) {
    return Noise(range.length);
  }
  return bytes;
}

bool Life::LosePage(uint64_t page, Loss loss, bool after_crash) {
  // No scrub would find it in a zone that is not on its way into the pool.
  const uint64_t end = std::min(media_->size(), world_.PoolBytes(known.added.wanted));
  if (page + kPageBytes > end || known.outage) return false;
  if (!on_a_file() && (loss == Loss::kUnreadable || loss == Loss::kRotten)) return false;
  Range range{page, kPageBytes};
  if (loss == Loss::kOverwritten) {
    const uint64_t most =
        std::ranges::min(world_.geometry.zones(), {}, &Zone::row_bytes).row_bytes * 9 / 10;
    const uint64_t length = world_.OneIn(2) ? most : world_.Between(1, most);
    const uint64_t lead = world_.OneIn(3) ? 0 : world_.Between(0, length - 1);
    range = Range{page - std::min(page, lead), length}.Intersect({0, end});
  }
  bool in_rows = false;
  bool in_parity = false;
  for (const Zone& zone : world_.geometry.zones()) {
    in_parity |= zone.parity().Intersect(range).length > 0;
    in_rows |= in_parity || zone.data().Intersect(range).length > 0;
  }
  const bool faults = loss == Loss::kPoisoned || loss == Loss::kUnreadable;
  const Protection needed = !in_rows                     ? Protection::kMl
                            : after_crash || syncs_fail_ ? Protection::kFull
                            : faults                     ? Protection::kMlp
                                                         : Protection::kMlpc;
  if (!world_.Has(needed)) return false;

  // A limit in docs/faults.md: with another pool's bytes there, it is just as well that pool.
  const bool spans_mirror = range.Contains(world_.geometry.mirror_distance()) &&
                            range.Contains(world_.geometry.zones()[0].data().offset);
  // First, since another lane may take a crash point while the harm is being done.
  const Harm before =
      std::exchange(known.harm, {.any = true,
                                 .silent = loss != Loss::kPoisoned || syncs_fail_,
                                 .in_parity = in_parity,
                                 .forbids_crash = in_rows && !world_.Has(Protection::kFull)});
  const auto unharmed = [&] {
    known.harm = before;
    return false;
  };
  Page bytes{};
  if (loss == Loss::kPoisoned) {
    Require(front().PoisonPage(page));
  } else if (loss == Loss::kUnreadable) {
    media_->FailReads(range, /*stays_cached=*/world_.OneIn(3));
  } else if (loss == Loss::kRotten) {
    CopyTo(bytes.data(), AsBytes(world_.Noise(kPageBytes)));
    if (!media_->Rot(page, bytes)) return unharmed();
  } else if (loss == Loss::kZeroed) {
    if (media_->Read(page, bytes) && bytes == Page{}) return unharmed();
    media_->Scribble(page, Page{});
  } else if (world_.OneIn(3) && known.added.wanted == 0 && !spans_mirror) {
    media_->Scribble(range.offset, AsBytes(world_.ForeignBytes(range)));
    if (range.offset == 0) ++world_.tally["another pool's bytes at the front"];
  } else {
    media_->Scribble(range.offset, AsBytes(world_.Noise(range.length)));
  }
  return true;
}

void Life::FlipByte(uint64_t offset) {
  if (!world_.Has(Protection::kMlpc) || (syncs_fail_ && !world_.Has(Protection::kFull)) ||
      known.outage) {
    return;
  }
  std::byte byte{};
  if (!front().Read(offset, MutableBytesOf(byte))) throw std::runtime_error("a page is still bad");
  const std::byte flipped = ~byte;
  media_->Scribble(offset, BytesOf(flipped));
  // The process may hold a copy of the page, which a wild write can reach as well.
  if (front().Read(offset, MutableBytesOf(byte)) && byte != flipped) {
    (void)front().Write(offset, BytesOf(flipped));
  }
  known.harm = {.any = true, .silent = true, .forbids_crash = !world_.Has(Protection::kFull)};
}

void Life::BeginOutage(Range range) {
  media_->FailReads(range.Intersect({0, RoundDown(media_->size(), kPageBytes)}));
  known.outage = true;
}

void Life::Reclaim() {
  if (media_->stale_page_count() > 0) ++world_.tally["stale pages reclaimed"];
  media_->Reclaim({0, media_->size()});
}

void Life::Downgrade() {
  for (const uint64_t offset : {uint64_t{0}, world_.geometry.mirror_distance()}) {
    Superblock block{};
    if (!media_->Read(offset, MutableBytesOf(block))) throw std::runtime_error("a bad superblock");
    media_->Scribble(offset, BytesOf(InFormat(block, kOldestFormatVersion)));
  }
}

}  // namespace pangolin::test
