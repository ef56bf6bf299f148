// Takes backups into strings, and reads them back.
#pragma once

#include <atomic>
#include <memory>
#include <random>
#include <string>
#include <string_view>

#include <absl/strings/str_format.h>
#include <gmock/gmock.h>
#include <pangolin/backup.h>

#include "engine/base/status.h"
#include "engine/kv/backup/decoder.h"
#include "tests/support/damage.h"

namespace pangolin::test {

using testing::HasSubstr;

// Appends the next bytes to `file`, and returns whether there are more.
inline bool Advance(Backup& backup, std::string& file) {
  const std::string bytes = Must(backup.Next());
  EXPECT_LT(bytes.size(), kMiB);
  file += bytes;
  return !backup.progress().done;
}

inline std::string Finish(Backup& backup, std::string file = "") {
  while (Advance(backup, file)) {
  }
  return file;
}

inline std::string BackUp(Store& store) { return Finish(*Must(Backup::Start(store))); }

// Gives short reads, as a pipe does.
inline auto SourceOf(std::string_view& file) {
  return [&file](std::span<char> out) -> absl::StatusOr<size_t> {
    const size_t count = file.copy(out.data(), std::min<size_t>(out.size(), 60'001));
    file.remove_prefix(count);
    return count;
  };
}

struct Contents {
  RawStore records;
  RestoreReport report;
};

// What a restore would store, without the cost of a pool.
inline absl::StatusOr<Contents> Decode(std::string_view file) {
  const auto source = SourceOf(file);
  kv::Decoder decoder(source);
  PGL_RETURN_IF_ERROR(decoder.Begin().status());
  RawStore records;
  for (;;) {
    PGL_ASSIGN_OR_RETURN(std::optional<kv::StampedRecord> record, decoder.Next());
    if (!record) return Contents{std::move(records), decoder.report()};
    const kv::Stamp stamp = record->stamp;
    const RawEntry entry{std::move(record->value), stamp.version, stamp.expire_unix_millis};
    EXPECT_TRUE(records.emplace(record->key, entry).second) << "twice: " << record->key;
  }
}

inline absl::StatusOr<RestoreReport> RestoreBytes(std::string_view file, const std::string& path,
                                                  const RestoreOptions& options = {}) {
  return Restore(SourceOf(file), path, options);
}

inline std::unique_ptr<Store> OpenRestored(const std::string& path) {
  return Must(Store::Open(Must(Pool::Open(path)),
                          {.clock = [] { return kFrozenMillis; }, .reap_in_background = false}));
}

// A store in a file, whose clock the test sets.
class StoreInFile : public testing::Test {
 protected:
  static std::string Key(uint64_t number) { return absl::StrFormat("key%06d", number); }

  void Create(uint64_t size_bytes, const PoolOptions& options = {}) {
    store_.reset();
    std::filesystem::remove(folder_.File("pool"));
    store_ = Must(Store::Open(Must(Pool::Create(folder_.File("pool"), size_bytes, options)),
                              {.clock = [&] { return now_.load(); }, .reap_in_background = false}));
  }

  // Returns how many of the puts succeeded.
  uint64_t PutMany(uint64_t first, uint64_t end, size_t value_bytes, uint64_t step = 1) {
    OwnedBatch work;
    for (uint64_t number = first; number < end; number += step) {
      work.Add(Operation::Kind::kPut, Key(number), RandomBytes(random_, value_bytes));
    }
    work.RunOn(*store_);
    return std::ranges::count_if(work.batch.results,
                                 [](const Result& result) { return result.status.ok(); });
  }

  // Returns the number after the last key that it tried.
  uint64_t FillUp(size_t value_bytes, uint64_t first = 0) {
    while (PutMany(first, first + 50, value_bytes) == 50) first += 50;
    return first + 50;
  }

  void DeleteMany(uint64_t first, uint64_t end, uint64_t step = 1) {
    OwnedBatch work;
    for (; first < end; first += step) work.Add(Operation::Kind::kDelete, Key(first));
    work.RunOn(*store_);
    for (const Result& result : work.batch.results) EXPECT_OK(result.status);
  }

  const uint64_t seed_ = Seed();
  std::mt19937_64 random_{seed_};
  const ScratchFolder folder_{"/dev/shm"};
  std::atomic<uint64_t> now_ = kFrozenMillis;
  std::unique_ptr<Store> store_;
};

// The same, with a store of a few MiB on simulated media.
class StoreInMemory : public StoreInFile {
 protected:
  ~StoreInMemory() override { store_.reset(); }

  void Simulate(uint32_t chunks, const PoolOptions& options = {}) {
    store_.reset();
    media_ = NewMedia(SmallLayout({chunks}, 8, seed_));
    Reopen(options);
  }
  void Reopen(const PoolOptions& options = {}) {
    store_.reset();
    store_ = Must(Store::Open(OpenPool(*media_, options),
                              {.clock = [&] { return now_.load(); }, .reap_in_background = false}));
  }

  std::unique_ptr<SimulatedMedia> media_;
};

}  // namespace pangolin::test
