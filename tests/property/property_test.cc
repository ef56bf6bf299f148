// Properties of the allocator, the index, checksums and parity. RapidCheck shrinks a failing case.
#include <cstdlib>
#include <map>
#include <string>
#include <tuple>
#include <vector>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>
#include <rapidcheck.h>

#include "engine/base/wide.h"
#include "engine/format/extent.h"
#include "engine/tx/change_set.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

// What to do, and two numbers for it. One shape for all properties keeps this file quick to build.
using Move = std::tuple<uint8_t, uint32_t, uint32_t>;
using Moves = std::vector<Move>;

bool Holds(void (*property)(const Moves&)) {
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
  constexpr int kCases = 20;
#else
  constexpr int kCases = 100;
#endif
  static const std::string kParameters = absl::StrCat("seed=", Seed(), " max_success=", kCases);
  setenv("RC_PARAMS", kParameters.c_str(), 0);  // NOLINT(concurrency-mt-unsafe): one thread
  return rc::check([&] {
    // Short lists need large numbers as much as long ones do.
    property(
        *rc::gen::container<Moves>(rc::gen::resize(rc::kNominalSize, rc::gen::arbitrary<Move>())));
  });
}

std::string Noise(uint64_t seed, size_t length) {
  std::mt19937_64 random(seed);
  return RandomBytes(random, length);
}

uint64_t SpaceFor(uint64_t size) {
  if (size > kMaxSlotObjectBytes) return ExtentShape::ChunksFor(size) * kChunkBytes;
  return Pool::CapacityFor(size) + sizeof(SlotHeader);
}

// The space that each object takes, by its offset.
using Holdings = std::map<uint64_t, uint64_t>;

void AllocateApart(Transaction& transaction, uint64_t size, const Holdings& committed,
                   Holdings& pending) {
  const absl::StatusOr<NewObject> object = transaction.Allocate(size, 1);
  if (absl::IsResourceExhausted(object.status())) return;
  const Range taken{static_cast<uint64_t>(Must(object).id), SpaceFor(size)};
  // An object that this transaction has freed keeps its space, since it may yet abort.
  for (const Holdings* held : {&committed, &std::as_const(pending)}) {
    for (const auto& [offset, space] : *held)
      RC_ASSERT(taken.Intersect({offset, space}).length == 0U);
  }
  pending[taken.offset] = taken.length;
}

void SpaceIsOwnedOnceAndComesBack(const Moves& moves) {
  const auto media = NewMedia(SmallLayout({40}, 10));
  auto pool = OpenPool(*media);
  const uint64_t all_bytes = pool->free_bytes();
  std::optional<Transaction> transaction(std::in_place, *pool);
  Holdings committed;
  Holdings pending;
  for (const auto& [kind, first, second] : moves) {
    if (kind % 8 < 3) {
      const uint64_t limit = std::array{100, 100, 5000, 40'000, 300'000}[second % 5];
      AllocateApart(*transaction, first % limit, committed, pending);
    } else if (kind % 8 < 5 && !pending.empty()) {
      const auto victim = std::next(pending.begin(), first % pending.size());
      RC_ASSERT(transaction->Free(ObjectId{victim->first}).ok());
      pending.erase(victim);
    } else if (kind % 8 < 7) {
      const absl::Status status = transaction->Commit();
      RC_ASSERT(status.ok() || absl::IsResourceExhausted(status));
      if (status.ok()) committed = pending;
      pending = committed;
    } else {
      transaction.reset();
      if (first % 2 == 0) {
        pool.reset();
        pool = OpenPool(*media);
      }
      transaction.emplace(*pool);
      pending = committed;
    }
    uint64_t used_bytes = 0;
    for (const auto& [offset, space] : committed) used_bytes += space;
    RC_ASSERT(pool->free_bytes() == all_bytes - used_bytes);
  }
  transaction->Abort();
  RC_ASSERT(Must(CheckNow(*pool)).objects.size() == committed.size());
  for (const auto& [offset, space] : committed) RC_ASSERT(transaction->Free(ObjectId{offset}).ok());
  RC_ASSERT(transaction->Commit().ok());
  RC_ASSERT(transaction->Allocate(all_bytes - kChunkBytes / 2, 1).ok());
}

TEST(Allocator, NeverOverlapsCountsExactlyAndGivesAllSpaceBackInOnePiece) {
  EXPECT_TRUE(Holds(SpaceIsOwnedOnceAndComesBack));
}

using Pairs = std::vector<std::pair<std::string, std::string>>;

Pairs Scan(Store& store, const ScanOptions& options, size_t page_entries) {
  Pairs found;
  for (ScanCursor cursor{options}; !cursor.done;) {
    for (const ScanEntry& entry : Must(store.Scan(cursor, page_entries, kMiB))) {
      found.emplace_back(entry.key, entry.value);
    }
  }
  return found;
}

// Long shared prefixes make long separators, and so a deep tree of few keys.
std::string KeyFor(uint32_t number) {
  number %= 400;
  const size_t prefix = std::array{0, 1, 200, 900}[number / 100];
  return absl::StrCat(std::string(prefix, number % 2 == 0 ? '\0' : '\xff'), number % 100);
}

void IndexAgreesWithAMap(const Moves& moves) {
  const auto media = NewMedia(SmallLayout({70}, 10));
  const auto store = OpenStore(*media);
  std::map<std::string, std::string> map;
  for (const auto& [kind, first, second] : moves) {
    if (kind % 8 == 7) {
      const ScanOptions options{KeyFor(first), KeyFor(second), "", kind >= 128};
      Pairs expected(map.lower_bound(options.start_key),
                     map.lower_bound(std::max(options.start_key, options.end_key)));
      if (options.reverse) std::ranges::reverse(expected);
      RC_ASSERT(Scan(*store, options, 1 + kind / 8) == expected);
      continue;
    }
    // Runs of keys fill and empty whole nodes.
    for (uint32_t step = 0; step <= second % 24; ++step) {
      const std::string key = KeyFor(first + step);
      if (kind % 8 < 3) {
        RC_ASSERT(store->Put(key, map[key] = absl::StrCat(second)).ok());
      } else if (kind % 8 < 6) {
        RC_ASSERT(Must(store->Delete(key)) == (map.erase(key) == 1));
      } else {
        RC_ASSERT(Must(store->Get(key)).value_or("absent") ==
                  (map.contains(key) ? map[key] : "absent"));
      }
    }
    RC_ASSERT(store->key_count() == map.size());
  }
  Pairs stored;
  for (const auto& [key, entry] : Must(CheckNow(*store))) stored.emplace_back(key, entry.value);
  RC_ASSERT(stored == Pairs(map.begin(), map.end()));
}

TEST(Index, AgreesWithAMap) { EXPECT_TRUE(Holds(IndexAgreesWithAMap)); }

// Rows are one chunk long, so all the objects share columns and one commit's deltas overlap. The
// independent checker recomputes every checksum and all parity from the data.
void PatchesEqualRecomputing(const Moves& moves) {
  const auto media = NewMedia(SmallLayout({30}, 20));
  const auto pool = OpenPool(*media);
  Transaction transaction(*pool);
  std::map<uint64_t, RawObject> objects;
  for (const uint64_t size : {1, 100, 100, 4080, 9000, 70'000}) {
    objects[static_cast<uint64_t>(Must(transaction.Allocate(size, 1)).id)] = {1,
                                                                              std::string(size, 0)};
  }
  for (const auto& [kind, first, second] : moves) {
    auto& [offset, object] = *std::next(objects.begin(), kind % objects.size());
    const uint64_t at = first % object.bytes.size();
    const std::string patch =
        Noise(first, std::min<uint64_t>(second % 6000, object.bytes.size() - at));
    CopyTo(Must(transaction.AddRange(ObjectId{offset}, at, patch.size())).data(), AsBytes(patch));
    object.bytes.replace(at, patch.size(), patch);
    if (kind >= 192) RC_ASSERT(transaction.Commit().ok());
  }
  RC_ASSERT(transaction.Commit().ok());
  RC_ASSERT(Must(CheckNow(*pool)).objects == objects);
}

TEST(Patches, OfChecksumsAndParityEqualRecomputing) { EXPECT_TRUE(Holds(PatchesEqualRecomputing)); }

void PatchedSumsEqualNewOnes(const Moves& moves) {
  for (const auto& [choice, first, second] : moves) {
    const Checksums sums(first, choice % 2 == 0 ? ChecksumKind::kCrc32c : ChecksumKind::kAdler32);
    const uint64_t length = kSlotSizes[choice / 2 % kSizeClasses] - sizeof(SlotHeader);
    const uint64_t at = RoundDown(first % length, kGranuleBytes);
    const std::string change = Noise(second, RoundUp(1 + second % (length - at), kGranuleBytes));
    std::string body = Noise(first, length);
    const uint32_t patched =
        sums.Patch(sums.ObjectSum(kMiB, AsBytes(body)), AsBytes(body).subspan(at, change.size()),
                   AsBytes(change), length - at - change.size());
    RC_ASSERT(patched == sums.ObjectSum(kMiB, AsBytes(body.replace(at, change.size(), change))));
  }
}

TEST(Patches, OfBothKindsOfChecksumEqualRecomputing) {
  EXPECT_TRUE(Holds(PatchedSumsEqualNewOnes));
}

void EditsRebuildTheNewBytes(const Moves& moves) {
  const std::string before = Noise(moves.size(), kPageBytes);
  std::string after = before;
  for (const auto& [bits, at, unused] : moves) after[at % kPageBytes] ^= static_cast<char>(bits);
  ChangeSet changes;
  changes.AddDifferences({0, kPageBytes}, AsBytes(before).data(), AsBytes(after).data());
  std::string patched = before;
  for (const Edit& edit : changes.edits) {
    std::byte* to = std::as_writable_bytes(std::span(patched)).data() + edit.range.offset;
    XorInto(to, edit.before, edit.after, edit.range.length);
  }
  RC_ASSERT(patched == after);
}

TEST(Patches, CoverEveryChangedByteOnce) { EXPECT_TRUE(Holds(EditsRebuildTheNewBytes)); }

// This is what a rebuild gives if parity has missed an overwrite of a neighbour in the column.
void AWrongRebuildFails(const Moves& moves) {
  for (const auto& [size_class, seed, row] : moves) {
    const Checksums sums(seed);
    const uint32_t length = kSlotSizes[size_class % kSizeClasses];
    const uint64_t own = kMiB;
    const uint64_t neighbour = own + (uint64_t{row} + 1) * kChunkBytes;
    std::vector<std::byte> rebuilt(length);
    uint32_t plain_crcs = 0;
    uint64_t noise_seed = seed;
    for (const uint64_t offset : {own, neighbour, neighbour}) {
      std::vector<std::byte> slot(length);
      CopyTo(slot.data(), AsBytes(Noise(++noise_seed, length)));
      sums.SealSlot(offset, slot, SlotState::kLive, 1, length - sizeof(SlotHeader));
      RC_ASSERT(sums.SlotHolds(offset, slot));
      plain_crcs ^= Crc32c(Bytes(slot).subspan(sizeof(SlotHeader)), offset / kChunkBytes);
      std::ranges::transform(rebuilt, slot, rebuilt.begin(), std::bit_xor());
    }
    const Bytes body = Bytes(rebuilt).subspan(sizeof(SlotHeader));
    RC_ASSERT(Crc32c(body, own / kChunkBytes) == plain_crcs);  // so a plain CRC would accept it
    RC_ASSERT(sums.Sum(own, body) != LoadAs<SlotHeader>(rebuilt.data()).body_sum);
    RC_ASSERT(!sums.SlotHolds(own, rebuilt));
  }
}

TEST(Checksums, TheXorOfThreeValidSlotsDoesNotVerify) { EXPECT_TRUE(Holds(AWrongRebuildFails)); }

}  // namespace
}  // namespace pangolin::test
