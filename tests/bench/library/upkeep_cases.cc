// What protection costs outside transactions: repair, scrubbing, creation and space.
#include <isa-l/crc.h>
#include <isa-l/raid.h>
#include <libpmem.h>

#include <array>
#include <cstring>
#include <random>

#include "tests/bench/library/suite.h"

namespace pangolin::bench {
namespace {

constexpr uint64_t kRows = PoolFormat().rows;
// With its header, such an object is exactly one page.
constexpr uint64_t kPageObjectBytes = kPageBytes - 16;

uint64_t FullPoolBytes(const Settings& settings) {
  return std::max(kMinPoolBytes, 4 * settings.working_set_bytes);
}

// The shape of a pool of about FullPoolBytes.
Space SpaceOfFullPool(const Settings& settings) {
  return PangolinLibrary({settings.directory, Full(), FullPoolBytes(settings)})
      .pool()
      .GetStatus()
      .space;
}

std::byte PatternOf(ObjectId id) {
  return static_cast<std::byte>(1 + static_cast<uint64_t>(id) / kPageBytes % 251);
}

// A pool with no short row and no free space, so that every column has data in every row.
struct FullPool {
  FullPool(const Settings& settings, uint64_t size)
      : library({settings.directory, Full(), WholeRows(SpaceOfFullPool(settings))}),
        random(settings.seed) {
    library.Warm();
    Transaction transaction(library.pool());
    for (;;) {
      const absl::StatusOr<NewObject> made = transaction.Allocate(size, PangolinLibrary::kType);
      if (absl::IsResourceExhausted(made.status())) break;
      std::ranges::fill(Check(made).bytes, PatternOf(made->id));
      Check(transaction.Commit());
      objects.push_back(made->id);
    }
  }

  static uint64_t WholeRows(const Space& space) {
    return space.metadata_bytes + kRows * space.row_bytes;
  }
  static std::shared_ptr<FullPool> For(const Settings& settings, uint64_t size) {
    return FixtureCache::Instance().Get<FullPool>("full pool/" + std::to_string(size),
                                                  FullPoolBytes(settings), settings, size);
  }

  PangolinLibrary library;
  std::vector<ObjectId> objects;
  std::mt19937_64 random;
};

// The same rows on the same medium, with no library around them.
class BareRows {
 public:
  explicit BareRows(const Settings& settings)
      : row_bytes_(SpaceOfFullPool(settings).row_bytes), random_(settings.seed) {
    const Nursery nursery(settings.directory);
    base_ = static_cast<unsigned char*>(pmem_map_file((nursery.path() + "/rows").c_str(), size(),
                                                      PMEM_FILE_CREATE, 0600, nullptr, nullptr));
    if (base_ == nullptr) throw std::runtime_error(pmem_errormsg());
    WarmMappings(nursery.path());
    std::memset(base_, 0x5a, size());
  }
  BareRows(const BareRows&) = delete;
  BareRows& operator=(const BareRows&) = delete;
  ~BareRows() { pmem_unmap(base_, size()); }

  static std::shared_ptr<BareRows> For(const Settings& settings) {
    return FixtureCache::Instance().Get<BareRows>("bare rows", FullPoolBytes(settings), settings);
  }

  [[nodiscard]] uint64_t size() const { return kRows * row_bytes_; }

  // Rebuilds one page of a random column from the others, into DRAM.
  void XorColumn() {
    alignas(64) std::array<unsigned char, kPageBytes> rebuilt;
    std::array<void*, kRows> pages;
    unsigned char* top = base_ + random_() % (row_bytes_ / kPageBytes) * kPageBytes;
    for (uint64_t row = 0; row + 1 < kRows; ++row) pages[row] = top + row * row_bytes_;
    pages.back() = rebuilt.data();
    if (xor_gen(kRows, kPageBytes, pages.data()) != 0) throw std::runtime_error("xor_gen failed");
    benchmark::DoNotOptimize(rebuilt);
  }

  void CrcEveryPage() const {
    for (uint64_t at = 0; at < size(); at += kPageBytes) {
      benchmark::DoNotOptimize(crc32_iscsi(base_ + at, kPageBytes, 0));
    }
  }

 private:
  uint64_t row_bytes_;
  std::mt19937_64 random_;
  unsigned char* base_ = nullptr;
};

// Times the read that meets the damage, so finding it and verifying the result are included.
void Repair(benchmark::State& state, const Settings& settings, FaultKind kind) {
  const auto full = FullPool::For(settings, kPageObjectBytes);
  Pool& pool = full->library.pool();
  const PoolStatus before = pool.GetStatus();
  ReadBuffer buffer;
  for (auto unused : state) {
    const ObjectId id = full->objects[full->random() % full->objects.size()];
    const uint64_t page = Check(pool.SiteOf(id)).offset / kPageBytes * kPageBytes;
    Check(pool.InjectFault(kind, {page, kPageBytes}, full->random()));
    ObjectView view;
    state.SetIterationTime(SecondsFor([&] { view = Check(pool.Read(id, buffer)); }));
    if (std::ranges::count(view.bytes, PatternOf(id)) != kPageObjectBytes) {
      throw std::runtime_error("a repair gave wrong bytes");
    }
  }
  const uint64_t repaired = pool.GetStatus().faults.repaired - before.faults.repaired;
  if (repaired < static_cast<uint64_t>(state.iterations())) {
    throw std::runtime_error("some damage was never repaired");
  }
  state.counters["rows"] =
      static_cast<double>(before.space.used_bytes + before.space.parity_bytes) /
      static_cast<double>(before.space.row_bytes);
}

void BareXor(benchmark::State& state, const Settings& settings) {
  const auto rows = BareRows::For(settings);
  for (auto unused : state) state.SetIterationTime(SecondsFor([&] { rows->XorColumn(); }));
}

void Scrub(benchmark::State& state, const Settings& settings) {
  const auto full = FullPool::For(settings, kPageBytes);
  int64_t scanned = 0;
  for (auto unused : state) {
    scanned += Check(full->library.pool().Scrub([](const auto&) { return true; })).scanned_bytes;
  }
  state.SetBytesProcessed(scanned);
}

void BareCrc(benchmark::State& state, const Settings& settings) {
  const auto rows = BareRows::For(settings);
  for (auto unused : state) rows->CrcEveryPage();
  state.SetBytesProcessed(state.iterations() * rows->size());
}

uint64_t UsableBytes(PangolinLibrary& library) { return library.pool().free_bytes(); }

// libpmemobj does not say, so take its chunks one by one.
uint64_t UsableBytes(PmemobjLibrary& library) {
  constexpr uint64_t kChunkBytes = 256 * kKiB;
  uint64_t bytes = 0;
  for (uint64_t chunks = 64; chunks > 0; chunks /= 2) {
    const uint64_t size = chunks * kChunkBytes;
    while (pmemobj_alloc(library.pool(), nullptr, size - 64, 0, nullptr, nullptr) == 0) {
      bytes += size;
    }
  }
  return bytes;
}

template <typename Library>
void Create(benchmark::State& state, const Settings& settings, const Setup& setup) {
  const uint64_t pool_bytes = 2 * FullPoolBytes(settings);
  const uint64_t files = setup.kind == Setup::Kind::kPmemobjReplica ? 2 : 1;
  for (auto unused : state) {
    const double heap_before = HeapBytes();
    std::unique_ptr<Library> library;
    state.SetIterationTime(SecondsFor([&] {
      library = std::make_unique<Library>(PoolSpec{settings.directory, setup, pool_bytes});
    }));
    state.counters["dram_bytes"] = HeapBytes() - heap_before;
    state.counters["medium_bytes"] = static_cast<double>(files * pool_bytes);
    state.counters["usable_bytes"] = static_cast<double>(UsableBytes(*library));
  }
}

}  // namespace

void RegisterUpkeepCases(const Settings& settings) {
  const auto add_repair = [&](const char* name, auto body, auto... arguments) {
    benchmark::RegisterBenchmark(name, body, settings, arguments...)
        ->Iterations(settings.Scaled(300))
        ->UseManualTime();
  };
  add_repair("repair/bare_xor", BareXor);
  add_repair("repair/poisoned", Repair, FaultKind::kMediaError);
  add_repair("repair/scribbled", Repair, FaultKind::kScribble);
  benchmark::RegisterBenchmark("scrub/bare_crc", BareCrc, settings)->Iterations(1)->UseRealTime();
  benchmark::RegisterBenchmark("scrub/full", Scrub, settings)->Iterations(1)->UseRealTime();
  for (const Setup& setup : {Pmemobj(), Replica(), Mode("none", Protection::kNone), Full()}) {
    Register("create/" + setup.name, setup,
             [=]<typename Library>(benchmark::State& state, std::type_identity<Library>) {
               Create<Library>(state, settings, setup);
             })
        ->Iterations(1)
        ->UseManualTime();
  }
}

}  // namespace pangolin::bench
