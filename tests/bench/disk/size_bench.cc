// Times what must not grow with a pool, and its open, which does. Prints a line of JSON.
//
//   size_bench [--directory=/var/tmp] [--gib=1024]
//
// The pool is a sparse file, so it takes only its chunk tables: 512 MiB for a terabyte. Those say
// that it is half full, with scattered runs that have room and scattered free chunks.
#include <algorithm>
#include <chrono>
#include <exception>
#include <filesystem>
#include <fstream>
#include <iostream>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>
#include <absl/strings/str_format.h>
#include <pangolin/transaction.h>

#include "engine/pool/pool_impl.h"
#include "engine/pool/superblock.h"
#include "tests/bench/library/medium.h"
#include "tests/bench/store/caller.h"

ABSL_FLAG(std::string, directory, "/var/tmp", "on a file system that has sparse files");
ABSL_FLAG(uint32_t, gib, 1024, "the size of the pool");

namespace pangolin::bench {
namespace {

template <typename T>
T Checked(absl::StatusOr<T> result) {
  Require(result.status());
  return *std::move(result);
}

double MillisOf(const auto& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double, std::milli>(std::chrono::steady_clock::now() - start)
      .count();
}

// The median of a few.
double UsualMillisOf(const auto& before, const auto& work) {
  std::array<double, 9> millis{};
  for (double& one : millis) {
    before();
    one = MillisOf(work);
  }
  std::ranges::sort(millis);
  return millis[millis.size() / 2];
}

void MakeHalfFull(Media& media) {
  constexpr uint32_t kSlotBytes = 256;
  constexpr uint32_t kSlots = kChunkBytes / kSlotBytes;
  Require(FormatPool(media, PoolLayout::ForSize(media.size(), {}), true));
  const std::unique_ptr<Pool> pool = Checked(Pool::Impl::Open(media, {}));
  Volume& volume = pool->impl().engine->volume;
  for (ChunkIndex chunk = 0; chunk < volume.geometry.chunk_count() / 2; ++chunk) {
    if (chunk % 64 == 63) continue;
    volume.chunks.Set(chunk,
                      ChunkEntry::Run(kSlotBytes, kSlots, kSlots / (chunk % 16 == 0 ? 2 : 1)));
  }
  Require(pool->Close());
}

void Main() {
  const Nursery nursery(absl::GetFlag(FLAGS_directory));
  const std::string path = nursery.path() + "/pool";
  std::ofstream(path).close();
  std::filesystem::resize_file(path, absl::GetFlag(FLAGS_gib) * kGiB);
  // Past Pool::Open, which would give the holes their blocks.
  const auto open_file = [&] {
    return Checked(PoolFile::Open(path, PoolFile::Access::kReadWrite));
  };
  MakeHalfFull(open_file()->media());
  const std::unique_ptr<PoolFile> file = open_file();
  file->media().page_cache()->Drop(std::array{Range{0, file->media().size()}});

  std::unique_ptr<Pool> pool;
  const double open = MillisOf([&] { pool = Checked(Pool::Impl::Open(file->media(), {})); });
  Engine& engine = *pool->impl().engine;
  const auto commit = [&] {
    Transaction transaction(*pool);
    Require(transaction.Allocate(1000, 1).status());
    Require(transaction.Commit());
  };
  const double checkpoint = UsualMillisOf(commit, [&] { Require(engine.journal.Checkpoint()); });
  const double extent = UsualMillisOf(
      [] {}, [&] { Require(engine.heap.ClaimExtent(16).has_value(), "there is no extent"); });
  const double thinning = UsualMillisOf([] {},
                                        [&] {
                                          const std::vector<ChunkIndex> runs =
                                              engine.heap.ClaimSparse(16);
                                          Require(!runs.empty(), "there are no thin runs");
                                          for (const ChunkIndex run : runs)
                                            engine.heap.Release(run);
                                        });
  std::cout << absl::StrFormat(
      R"({"open": %.3f, "checkpoint": %.3f, "extent": %.4f, "thinning": %.3f})"
      "\n",
      open, checkpoint, extent, thinning);
}

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  absl::ParseCommandLine(argc, argv);
  try {
    pangolin::bench::Main();
  } catch (const std::exception& error) {
    std::cerr << "size_bench: " << error.what() << '\n';
    return 1;
  }
  return 0;
}
