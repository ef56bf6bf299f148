// The structures that the benchmark times are correct, under both libraries.
#include <algorithm>
#include <bit>
#include <cstdlib>
#include <map>
#include <random>
#include <vector>

#include <gtest/gtest.h>

#include "tests/bench/library/counting_tx.h"
#include "tests/bench/library/pangolin_adapter.h"
#include "tests/bench/library/pmemobj_adapter.h"
#include "tests/bench/library/structures/btree.h"
#include "tests/bench/library/structures/ctree.h"
#include "tests/bench/library/structures/hashmap.h"
#include "tests/bench/library/structures/rbtree.h"
#include "tests/bench/library/structures/rtree.h"
#include "tests/bench/library/structures/skiplist.h"
#include "tests/support/testing.h"

namespace pangolin::bench {
namespace {

template <template <typename> class Structure, typename LibraryType>
struct Pairing {
  using Library = LibraryType;
  using Traits = Structure<CountingTx<Library>>;
  using Map = TransactionalMap<Structure, CountingTx<Library>>;
};

template <template <typename> class... Structures>
using Pairings =
    testing::Types<Pairing<Structures, PangolinLibrary>..., Pairing<Structures, PmemobjLibrary>...>;

template <typename Pair>
constexpr bool kIsPangolin = std::is_same_v<typename Pair::Library, PangolinLibrary>;

struct PairingName {
  template <typename Pair>
  static std::string GetName(int /*index*/) {
    return std::string(Pair::Traits::kName) + (kIsPangolin<Pair> ? "_pangolin" : "_pmemobj");
  }
};

// Half are spread evenly. The others share long prefixes, which is what tries find hard.
std::vector<uint64_t> MixedKeys(std::mt19937_64& random, size_t count) {
  std::vector<uint64_t> keys = {0, ~uint64_t{0}};
  while (keys.size() < count) {
    keys.push_back(random());
    keys.push_back(random() & 0x8100'0301'0080'0107);
  }
  return keys;
}

template <typename Pair>
class StructureTest : public testing::Test {
 protected:
  // Enough for the hash table to outgrow a slot.
  static constexpr size_t kKeys = 4000;

  static PoolSpec Spec() {
    setenv("PMEM_IS_PMEM_FORCE", "1", 1);  // NOLINT(concurrency-mt-unsafe): no threads yet
    PoolSpec spec{"/dev/shm", {}, kMinPoolBytes, Pair::Traits::kObjectBytes};
    if (!kIsPangolin<Pair>) spec.setup.kind = bench::Setup::Kind::kPmemobj;
    spec.setup.options.verification = Verification::kOnModification;
    return spec;
  }

  std::optional<uint64_t> Expected(uint64_t key) const {
    const auto found = model_.find(key);
    return found == model_.end() ? std::nullopt : std::optional(found->second);
  }

  void Churn(const std::vector<uint64_t>& keys, size_t steps, uint64_t insert_percent) {
    for (size_t step = 0; step < steps; ++step) {
      const uint64_t key = keys[random_() % keys.size()];
      if (random_() % 100 < insert_percent) {
        const uint64_t value = random_();
        ASSERT_EQ(map_.Insert(key, value), model_.insert_or_assign(key, value).second) << key;
      } else {
        ASSERT_EQ(map_.Remove(key), model_.erase(key) == 1) << key;
      }
    }
    for (const uint64_t key : keys) ASSERT_EQ(map_.Find(key), Expected(key)) << key;
  }

  std::mt19937_64 random_{test::Seed()};
  typename Pair::Library library_{Spec()};
  CountingTx<typename Pair::Library> tx_{library_};
  typename Pair::Map map_{tx_};
  std::map<uint64_t, uint64_t> model_;
};

using AllPairings = Pairings<Ctree, Rbtree, Btree, Skiplist, Rtree, Hashmap>;
TYPED_TEST_SUITE(StructureTest, AllPairings, PairingName);

TYPED_TEST(StructureTest, AgreesWithStdMapAndFreesWhatItAllocates) {
  const uint64_t objects_when_empty = this->tx_.live_objects();
  ASSERT_NO_FATAL_FAILURE(this->Churn(MixedKeys(this->random_, 4), 200, 50));
  const std::vector<uint64_t> keys = MixedKeys(this->random_, this->kKeys);
  for (const uint64_t insert_percent : {95, 95, 50, 10}) {
    ASSERT_NO_FATAL_FAILURE(this->Churn(keys, keys.size(), insert_percent));
  }
  for (const auto& [key, value] : this->model_) ASSERT_TRUE(this->map_.Remove(key)) << key;
  for (const uint64_t key : keys) ASSERT_EQ(this->map_.Find(key), std::nullopt) << key;
  EXPECT_EQ(this->tx_.live_objects(), objects_when_empty);
}

// A structure that had stopped balancing itself would still agree with std::map.
TYPED_TEST(StructureTest, StaysShallowUnderOrderedKeys) {
  constexpr uint64_t kCount = 1024;
  for (uint64_t key = 0; key < kCount; ++key) ASSERT_TRUE(this->map_.Insert(key, key));
  for (uint64_t key = 0; key < kCount; key += 3) ASSERT_TRUE(this->map_.Remove(key));
  for (uint64_t key = 0; key < kCount; ++key) {
    this->tx_.TakeCounts();
    ASSERT_EQ(this->map_.Find(key).has_value(), key % 3 != 0) << key;
    ASSERT_LE(this->tx_.TakeCounts().reads, 3 * std::bit_width(kCount)) << key;
  }
}

}  // namespace
}  // namespace pangolin::bench
