// Ways to damage simulated media, and a small store to do it to.
#pragma once

#include <random>
#include <string>

#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {

enum class Harm { kZeros, kRandomBytes, kOneBit, kPoison };

inline void HarmPage(SimulatedMedia& media, uint64_t page, Harm harm, std::mt19937_64& random) {
  Page bytes{};
  if (harm == Harm::kPoison) {
    ASSERT_OK(media.PoisonPage(page));
    return;
  }
  if (harm == Harm::kOneBit) {
    ASSERT_TRUE(media.Read(page, bytes));
    bytes[random() % kPageBytes] ^= std::byte{1} << random() % 8;
  } else if (harm == Harm::kRandomBytes) {
    CopyTo(bytes.data(), AsBytes(RandomBytes(random, kPageBytes)));
  }
  media.Scribble(page, bytes);
}

// The clock of these stores stands still, so nothing expires.
inline constexpr uint64_t kFrozenMillis = 1000;

inline std::unique_ptr<Store> OpenFrozen(Media& media) {
  return OpenStore(media, [] { return kFrozenMillis; });
}

inline absl::Status RunRandomBatch(Store& store, StoreModel& model, std::mt19937_64& random,
                                   const WorkloadShape& shape) {
  OwnedBatch work;
  model.FillRandomBatch(random, shape, work);
  work.RunOn(store);
  return model.Follow(work.batch, kFrozenMillis);
}

// Reads every key, as a client would.
inline absl::Status ServesAll(Store& store, const StoreModel& model) {
  const absl::StatusOr<RawStore> found = ReadAll(store);
  return found.ok() ? model.Matches(*found, kFrozenMillis) : found.status();
}

// After a scrub, no trace of any damage may be left.
inline absl::Status IsWhole(Store& store, const StoreModel& model) {
  if (ScrubAll(store).unrepairable != 0) return absl::DataLossError("the scrub found loss");
  const PoolStatus status = store.pool().GetStatus();
  if (status.health != Health::kOk) return absl::DataLossError(status.health_detail);
  const absl::StatusOr<RawStore> found = CheckNow(store);
  return found.ok() ? model.Matches(*found, kFrozenMillis) : found.status();
}

}  // namespace pangolin::test
