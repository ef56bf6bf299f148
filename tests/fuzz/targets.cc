#include "tests/fuzz/targets.h"

#include <string>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "engine/base/status.h"
#include "tests/fuzz/forgery.h"
#include "tests/support/small_pool.h"

namespace pangolin::test {
namespace {

absl::Status ScanAll(Store& store, const ScanOptions& options) {
  // Far more pages than the pool could fill, so a scan that takes them all goes in circles.
  constexpr int kMaxPages = 10'000;
  ScanCursor cursor{options};
  for (int pages = 0; !cursor.done; ++pages) {
    PGL_CHECK(pages < kMaxPages);
    PGL_RETURN_IF_ERROR(store.Scan(cursor, 16, kMiB).status());
  }
  return absl::OkStatus();
}

absl::Status UseObject(Pool& pool, ObjectId id, bool free) {
  ReadBuffer buffer;
  absl::Status status = pool.Read(id, buffer).status();
  Transaction transaction(pool);
  if (free) {
    status.Update(transaction.Free(id));
  } else if (const auto bytes = transaction.Open(id); bytes.ok() && !bytes->empty()) {
    bytes->back() ^= std::byte{1};
  }
  status.Update(transaction.Commit());
  return status;
}

absl::Status Call(Store& store, FuzzInput& input) {
  const uint64_t first = input.Below(kKeys + 5);
  absl::Status status;
  switch (input.Below(9)) {
    case 0:
      for (uint64_t key = 0; key < kKeys; ++key) status.Update(store.Get(Key(key)).status());
      return status;
    case 1:
      return store.Put(Key(first), std::string(input.AnyOf(std::array{0, 9000, 70'000}), 'n'))
          .status();
    case 2:  // enough to split a leaf
      for (int i = 0; i < 6; ++i)
        status.Update(store.Put(absl::StrCat(Key(first), i), "").status());
      return status;
    case 3:  // and to merge nodes, up to the root
      for (uint64_t key = first; key < kKeys; ++key) status.Update(store.Delete(Key(key)).status());
      return status;
    case 4:
      return ScanAll(store,
                     {.start_key = first % 2 == 0 ? "" : Key(first), .reverse = input.OneIn(2)});
    case 5:
      return store.ReapExpired().status();
    case 6:
      status = store.Scrub([](const ScrubProgress&) { return true; }).status();
      status.Update(store.ListLostKeys(10).status());
      return status;
    case 7:
      return UseObject(store.pool(), TheSpecimen().extent, first % 2 == 0);
    default: {
      const auto blank = NewMedia(TheSpecimen().layout);
      return Store::Salvage(store.pool(), *OpenStore(*blank)).status();
    }
  }
}

// The second round opens what the first has made of it.
FuzzOutcome OpenAndUse(Media& media, FuzzInput& input) {
  absl::Status errors;
  for (int round = 0; round < 2; ++round) {
    // On media that is handed in, all that a dry run does is to start no scrubber thread.
    auto pool = Pool::Impl::Open(media, {.dry_run = true, .accept_log_loss = input.OneIn(2)});
    if (!pool.ok()) return FuzzOutcome::kRefused;
    const auto store = Store::Open(*std::move(pool), {.clock = [] { return kCreatedMillis + 300; },
                                                      .reap_in_background = false});
    if (!store.ok()) return FuzzOutcome::kRefused;
    for (uint64_t left = 1 + input.Below(5); left > 0; --left) errors.Update(Call(**store, input));
  }
  return errors.ok() ? FuzzOutcome::kNoErrors : FuzzOutcome::kErrors;
}

}  // namespace

FuzzOutcome FuzzImage(Bytes bytes) {
  FuzzInput input(bytes);
  return OpenAndUse(*ForgeMetadata(input), input);
}

FuzzOutcome FuzzLog(Bytes bytes) {
  FuzzInput input(bytes);
  return OpenAndUse(*ForgeLog(input), input);
}

FuzzOutcome FuzzStore(Bytes bytes) {
  FuzzInput input(bytes);
  return OpenAndUse(*ForgeStore(input), input);
}

}  // namespace pangolin::test
