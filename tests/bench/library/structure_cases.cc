// The paper's six structures: random keys go in one a transaction, and come out in another order.
#include <algorithm>
#include <random>

#include <absl/strings/str_cat.h>

#include "tests/bench/library/counting_tx.h"
#include "tests/bench/library/structures/btree.h"
#include "tests/bench/library/structures/ctree.h"
#include "tests/bench/library/structures/hashmap.h"
#include "tests/bench/library/structures/rbtree.h"
#include "tests/bench/library/structures/rtree.h"
#include "tests/bench/library/structures/skiplist.h"
#include "tests/bench/library/suite.h"

namespace pangolin::bench {
namespace {

// A structure's constants do not depend on the library.
template <template <typename> class Structure>
using Traits = Structure<PangolinLibrary::Tx>;

template <template <typename> class Structure>
PoolSpec SpecFor(const Settings& settings, const Setup& setup) {
  constexpr uint64_t kSize = Traits<Structure>::kObjectBytes;
  const uint64_t slot_bytes = Pool::CapacityFor(kSize) + 16;
  const uint64_t bytes = Traits<Structure>::MaxObjects(settings.keys) * slot_bytes * 21 / 20;
  return {settings.directory, setup, (bytes + kMinPoolBytes) / (2 * kMiB) * (2 * kMiB), kSize};
}

struct Keys {
  explicit Keys(const Settings& settings) : to_insert(settings.keys) {
    std::mt19937_64 random(settings.seed);
    uint64_t next = random();
    for (uint64_t& key : to_insert) key = Scatter(next++);
    to_remove = to_insert;
    std::shuffle(to_remove.begin(), to_remove.end(), random);
  }

  std::vector<uint64_t> to_insert;
  std::vector<uint64_t> to_remove;
};

void RequireChange(bool changed) {
  if (!changed) throw std::runtime_error("a structure has lost or invented a key");
}

// The most bytes that were handed out unverified with no scrub pass ending in between.
class Exposure {
 public:
  void Sample(PmemobjLibrary& /*library*/) {}
  void Sample(PangolinLibrary& library) {
    const PoolStatus status = library.pool().GetStatus();
    total_bytes_ = status.unverified_bytes;
    peak_bytes_ = std::max(peak_bytes_, status.unverified_bytes_since_scrub);
  }

  void Report(benchmark::State& state) const {
    state.counters["unverified_bytes"] = static_cast<double>(total_bytes_);
    state.counters["unverified_peak_bytes"] = static_cast<double>(peak_bytes_);
  }

 private:
  uint64_t total_bytes_ = 0;
  uint64_t peak_bytes_ = 0;
};

template <template <typename> class Structure, typename Library>
void InsertAndRemove(benchmark::State& state, const Settings& settings, const Setup& setup) {
  FixtureCache::Instance().Clear();  // rtree needs the room
  const Keys keys(settings);
  const auto count = static_cast<double>(settings.keys);
  const uint64_t sample_every = settings.keys / 500 + 1;
  for (auto unused : state) {
    const double heap_before = HeapBytes();
    Library library(SpecFor<Structure>(settings, setup));
    library.Warm();
    typename Library::Tx tx(library);
    TransactionalMap<Structure, typename Library::Tx> map(tx);

    Exposure exposure;
    const double inserting = SecondsFor([&] {
      for (uint64_t done = 0; done < settings.keys; exposure.Sample(library)) {
        const uint64_t end = std::min(settings.keys, done + sample_every);
        for (; done < end; ++done) RequireChange(map.Insert(keys.to_insert[done], done));
      }
    });
    state.counters["dram_bytes"] = HeapBytes() - heap_before;
    const double removing = SecondsFor([&] {
      for (const uint64_t key : keys.to_remove) RequireChange(map.Remove(key));
    });

    state.SetIterationTime(inserting + removing);
    state.counters["insert_ns"] = 1e9 * inserting / count;
    state.counters["remove_ns"] = 1e9 * removing / count;
    if constexpr (std::is_same_v<Library, PangolinLibrary>) exposure.Report(state);
  }
}

// Counts only: the time of this case means nothing.
template <template <typename> class Structure>
void TransactionSizes(benchmark::State& state, const Settings& settings) {
  FixtureCache::Instance().Clear();
  const Keys keys(settings);
  for (auto unused : state) {
    PangolinLibrary library(SpecFor<Structure>(settings, Mode("none", Protection::kNone)));
    CountingTx tx(library);
    TransactionalMap<Structure, decltype(tx)> map(tx);
    const auto report = [&](const std::string& phase) {
      const Counts counts = tx.TakeCounts();
      for (const auto& [name, total] : {std::pair{"_new_bytes", counts.new_bytes},
                                        {"_new_objects", counts.new_objects},
                                        {"_modified_bytes", counts.modified_bytes},
                                        {"_modified_objects", counts.modified_objects},
                                        {"_accessed_bytes", counts.accessed_bytes}}) {
        state.counters[phase + name] =
            static_cast<double>(total) / static_cast<double>(settings.keys);
      }
    };
    tx.TakeCounts();
    for (const uint64_t key : keys.to_insert) RequireChange(map.Insert(key, 0));
    report("insert");
    for (const uint64_t key : keys.to_remove) RequireChange(map.Remove(key));
    report("remove");
    state.counters["object_bytes"] = Traits<Structure>::kObjectBytes;
  }
}

// The ladder verifies on modification, as the paper's does. With a million keys, the two scrub
// policies are its passes every 100,000 and every 50,000 transactions.
std::vector<Setup> Policies(const Settings& settings) {
  std::vector<Setup> setups = Ladder();
  for (Setup& setup : setups) setup.options.verification = Verification::kOnModification;
  for (const uint64_t passes : {10, 20}) {
    Setup& setup = setups.emplace_back(Mode(absl::StrCat("scrub_", passes), Protection::kFull));
    setup.options.verification = Verification::kOnModification;
    setup.options.scrub_every_transactions = std::max<uint64_t>(1, settings.keys / passes);
  }
  setups.push_back(Mode("every_access", Protection::kFull));
  return setups;
}

template <template <typename> class Structure>
void RegisterStructure(const Settings& settings) {
  const char* name = Traits<Structure>::kName;
  for (const Setup& setup : Policies(settings)) {
    Register(absl::StrCat("structure/", setup.name, "/", name), setup,
             [=]<typename Library>(benchmark::State& state, std::type_identity<Library>) {
               InsertAndRemove<Structure, Library>(state, settings, setup);
             })
        ->Iterations(1)
        ->UseManualTime()
        ->Unit(benchmark::kMillisecond);
  }
  benchmark::RegisterBenchmark(absl::StrCat("sizes/counted/", name).c_str(),
                               TransactionSizes<Structure>, settings)
      ->Iterations(1)
      ->Unit(benchmark::kMillisecond);
}

}  // namespace

void RegisterStructureCases(const Settings& settings) {
  RegisterStructure<Ctree>(settings);
  RegisterStructure<Rbtree>(settings);
  RegisterStructure<Btree>(settings);
  RegisterStructure<Skiplist>(settings);
  RegisterStructure<Rtree>(settings);
  RegisterStructure<Hashmap>(settings);
}

}  // namespace pangolin::bench
