// Transactions on one object each. Cases are named WORK/SETUP/BYTES.
#include <algorithm>
#include <atomic>
#include <limits>
#include <random>
#include <span>

#include <absl/strings/str_cat.h>

#include "tests/bench/library/suite.h"

namespace pangolin::bench {
namespace {

constexpr uint64_t kSmallChangeBytes = 64;

// Fills with a word that no write has used before: Pangolin logs only the granules that differ.
class Stamper {
 public:
  void Stamp(std::byte* bytes, uint64_t length) {
    std::fill_n(reinterpret_cast<uint64_t*>(bytes), length / sizeof(uint64_t), ++word_);
  }

 private:
  static uint64_t NewSeries() {
    static std::atomic<uint64_t> series = 0;
    return ++series << 40;
  }

  uint64_t word_ = NewSeries();
};

// Room for either library's headers and rounding, which doubles an object of 64 KiB in Pangolin.
uint64_t PoolBytesFor(uint64_t count, uint64_t size) {
  const uint64_t each =
      size <= kMaxSlotObjectBytes ? size + size / 3 + 16 : size + size / 64 + 64 * kKiB;
  return (count * each * 21 / 20 + kMinPoolBytes) / (2 * kMiB) * (2 * kMiB);
}

uint64_t WorkingSetCount(const Settings& settings, uint64_t size) {
  return std::max<uint64_t>(2, settings.working_set_bytes / size);
}

// A count that takes some tens of milliseconds at any size.
double IterationsFor(uint64_t size) { return 6e7 / (1000 + 0.4 * static_cast<double>(size)); }

template <typename Tx>
Ref AllocateStamped(Tx& tx, Stamper& stamper, uint64_t size) {
  const Fresh fresh = tx.Allocate(size, Fill::kByCaller);
  stamper.Stamp(fresh.bytes, size);
  return fresh.ref;
}

// A warm pool of objects of one size. Going round them in their shuffled order never meets one
// that is still cached, and adds no cache miss of its own.
template <typename Library>
class WorkingSet {
 public:
  WorkingSet(const Settings& settings, const Setup& setup, uint64_t size)
      : size_(size),
        objects_(WorkingSetCount(settings, size)),
        library_({settings.directory, setup, PoolBytesFor(objects_.size(), size), size}) {
    library_.Warm();
    Allocate(objects_);
    std::shuffle(objects_.begin(), objects_.end(), std::mt19937_64(settings.seed));
  }

  static std::shared_ptr<WorkingSet> For(const Settings& settings, const Setup& setup,
                                         uint64_t size, int copy = 0) {
    const uint64_t files = setup.kind == Setup::Kind::kPmemobjReplica ? 2 : 1;
    return FixtureCache::Instance().Get<WorkingSet>(
        absl::StrCat(setup.name, "/", size, "/", copy),
        files * PoolBytesFor(WorkingSetCount(settings, size), size), settings, setup, size);
  }

  [[nodiscard]] Library& library() { return library_; }

  [[nodiscard]] std::span<Ref> Share(int thread, int threads) {
    const size_t count = objects_.size() / threads;
    return std::span(objects_).subspan(thread * count, count);
  }

  // The `count` objects after those of the last call, or else the first ones.
  std::span<Ref> Next(size_t count) {
    if (next_ + count > objects_.size()) next_ = 0;
    next_ += count;
    return std::span(objects_).subspan(next_ - count, count);
  }

  // Successive runs start far apart, so that none finds what the last one left in the cache.
  size_t StartIn(size_t count) { return (runs_.fetch_add(1) * 0x9e3779b97f4a7c15 >> 32) % count; }

  void Allocate(std::span<Ref> refs) {
    Stamper stamper;
    InBatches(refs, [&](auto& tx, Ref& ref) { ref = AllocateStamped(tx, stamper, size_); });
  }
  void Free(std::span<Ref> refs) {
    InBatches(refs, [](auto& tx, Ref& ref) { tx.Free(ref); });
  }

 private:
  template <typename Step>
  void InBatches(std::span<Ref> refs, Step step) {
    typename Library::Tx tx(library_);
    const size_t batch = std::clamp<size_t>(16 * kKiB / size_, 1, 32);
    for (size_t first = 0; first < refs.size(); first += batch) {
      tx.Begin();
      for (Ref& ref : refs.subspan(first, std::min(batch, refs.size() - first))) step(tx, ref);
      tx.Commit();
    }
  }

  uint64_t size_;
  std::vector<Ref> objects_;
  Library library_;
  size_t next_ = 0;
  std::atomic<uint64_t> runs_ = 0;
};

struct Change {
  uint64_t object_bytes = 0;
  uint64_t changed_bytes = 0;  // at a random multiple of this; both are powers of two
  bool pool_per_thread = false;
};

template <typename Library>
void Overwrite(benchmark::State& state, const Settings& settings, const Setup& setup,
               Change change) {
  const auto set = WorkingSet<Library>::For(settings, setup, change.object_bytes,
                                            change.pool_per_thread ? state.thread_index() : 0);
  const std::span<Ref> objects = set->Share(state.thread_index(), state.threads());
  typename Library::Tx tx(set->library());
  Stamper stamper;
  size_t next = set->StartIn(objects.size());
  uint64_t random = set->StartIn(std::numeric_limits<uint32_t>::max());
  for (auto unused : state) {
    random = random * 6364136223846793005 + 1;
    const uint64_t offset = (random >> 32) & (change.object_bytes - change.changed_bytes);
    tx.Begin();
    stamper.Stamp(tx.Write(objects[next], offset, change.changed_bytes), change.changed_bytes);
    tx.Commit();
    if (++next == objects.size()) next = 0;
  }
  state.SetItemsProcessed(state.iterations());
}

// Into space that has never been used.
template <typename Library>
void Alloc(benchmark::State& state, const Settings& settings, const Setup& setup, uint64_t size) {
  Library library({settings.directory, setup, PoolBytesFor(state.max_iterations, size), size});
  library.Warm();
  typename Library::Tx tx(library);
  Stamper stamper;
  for (auto unused : state) {
    tx.Begin();
    AllocateStamped(tx, stamper, size);
    tx.Commit();
  }
}

// Into a pool that has just had as many random objects freed.
template <typename Library>
void Refill(benchmark::State& state, const Settings& settings, const Setup& setup, uint64_t size) {
  const auto set = WorkingSet<Library>::For(settings, setup, size);
  const std::span<Ref> objects = set->Next(state.max_iterations);
  set->Free(objects);
  typename Library::Tx tx(set->library());
  Stamper stamper;
  auto next = objects.begin();
  for (auto unused : state) {
    tx.Begin();
    *next++ = AllocateStamped(tx, stamper, size);
    tx.Commit();
  }
}

template <typename Library>
void Free(benchmark::State& state, const Settings& settings, const Setup& setup, uint64_t size) {
  const auto set = WorkingSet<Library>::For(settings, setup, size);
  const std::span<Ref> objects = set->Next(state.max_iterations);
  {
    typename Library::Tx tx(set->library());
    auto next = objects.begin();
    for (auto unused : state) {
      tx.Begin();
      tx.Free(*next++);
      tx.Commit();
    }
  }
  set->Allocate(objects);
}

benchmark::internal::Benchmark* RegisterOverwrite(const Settings& settings, const char* work,
                                                  const Setup& setup, uint64_t bytes_in_name,
                                                  Change change, double iterations) {
  return Register(absl::StrCat(work, "/", setup.name, "/", bytes_in_name), setup,
                  [=]<typename Library>(benchmark::State& state, std::type_identity<Library>) {
                    Overwrite<Library>(state, settings, setup, change);
                  })
      ->Iterations(settings.Scaled(iterations))
      ->UseRealTime();
}

void RegisterLatency(const Settings& settings, const Setup& setup, uint64_t size) {
  RegisterOverwrite(settings, "overwrite", setup, size, {size, size}, IterationsFor(size));
  const int64_t iterations = settings.Scaled(IterationsFor(size) / 2);
  const int64_t part = std::min<int64_t>(iterations, WorkingSetCount(settings, size) / 2);
  const auto add = [&](const char* work, int64_t count, auto body) {
    Register(absl::StrCat(work, "/", setup.name, "/", size), setup, body)
        ->Iterations(count)
        ->UseRealTime();
  };
  add("alloc", iterations, [=]<typename L>(benchmark::State& state, std::type_identity<L>) {
    Alloc<L>(state, settings, setup, size);
  });
  add("refill", part, [=]<typename L>(benchmark::State& state, std::type_identity<L>) {
    Refill<L>(state, settings, setup, size);
  });
  add("free", part, [=]<typename L>(benchmark::State& state, std::type_identity<L>) {
    Free<L>(state, settings, setup, size);
  });
}

// "apart" gives each thread its own pool, which shows how far the machine itself scales.
void RegisterScaling(const Settings& settings, uint64_t size) {
  const double iterations = 2 * IterationsFor(size);
  for (const Setup& setup : {Pmemobj(), Replica(), Mode("mlpc", Protection::kMlpc), Full()}) {
    RegisterOverwrite(settings, "threads", setup, size, {size, size}, iterations)
        ->ThreadRange(1, 2);
  }
  RegisterOverwrite(settings, "apart", Full(), size, {size, size, true}, iterations)
      ->ThreadRange(1, 2);
}

// Each way of updating parity on its own. The threshold belongs where the two cross.
void RegisterParity(const Settings& settings, uint64_t changed) {
  for (const bool atomic : {true, false}) {
    Setup setup = Mode(atomic ? "atomic" : "vector", Protection::kMlpc);
    setup.options.atomic_xor_max_bytes = atomic ? std::numeric_limits<uint32_t>::max() : 0;
    RegisterOverwrite(settings, "parity", setup, changed, {std::max(changed, kKiB), changed},
                      IterationsFor(4 * changed))
        ->ThreadRange(1, 2);
  }
}

}  // namespace

void RegisterTransactionCases(const Settings& settings) {
  Setup adler = Full();
  adler.name = "adler32";
  adler.format.checksum = ChecksumKind::kAdler32;

  for (uint64_t size = 64; size <= 64 * kKiB; size *= 4) {
    for (const Setup& setup : Ladder()) RegisterLatency(settings, setup, size);
    RegisterOverwrite(settings, "overwrite", adler, size, {size, size}, IterationsFor(size));
    if (size <= 4 * kKiB) RegisterScaling(settings, size);
  }
  for (const uint64_t changed : {16, 32, 64, 128, 256, 1024, 8192}) {
    RegisterParity(settings, changed);
  }
  for (const uint64_t size : {4 * kKiB, 16 * kKiB, 256 * kKiB, 8 * kMiB}) {
    for (const Setup& setup : {Pmemobj(), Replica(), Full(), adler}) {
      RegisterOverwrite(settings, "small_change", setup, size, {size, kSmallChangeBytes},
                        IterationsFor(4 * kKiB));
    }
  }
}

}  // namespace pangolin::bench
