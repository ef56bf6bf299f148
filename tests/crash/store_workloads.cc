// Workloads of requests to a store.
#include <algorithm>
#include <utility>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "engine/kv/index/node.h"
#include "engine/kv/record/record.h"
#include "tests/crash/requests.h"
#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;

// Where the store's objects are, to tell afterwards what a step really did.
struct Census {
  explicit Census(Life& life) {
    life.Require(life.pool().ForEachObject([&](ObjectId id, ObjectView object) {
      if (const std::optional<kv::NodeView> node = kv::NodeView::Parse(object)) {
        (node->level() == 0 ? leaves : inner_nodes)[id] = node->count();
      } else if (object.type == kv::kRecordType) {
        records[LoadAs<kv::RecordHeader>(object.bytes.data()).version] = id;
      }
      return absl::OkStatus();
    }));
  }

  std::map<ObjectId, size_t> leaves;  // with their numbers of cells
  std::map<ObjectId, size_t> inner_nodes;
  std::map<uint64_t, ObjectId> records;  // by version
};

void Requests(Trial& trial) {
  World& world = trial.world;
  for (int step = 0; step < 30; ++step) {
    trial.Step([&] {
      OwnedBatch work;
      work.batch.atomic = world.OneIn(3);
      for (uint64_t left = world.Between(1, 4); left > 0; --left) {
        const std::string key = absl::StrCat("key", world.Between(0, 15));
        if (world.OneIn(3)) {
          work.Add(Kind::kDelete, key);
        } else {
          work.Add(Kind::kPut, key, world.Noise(world.AnyOf(std::array{0, 40, 100, 900})));
        }
      }
      // One step in five meets a lost page, most often of the index.
      if (world.OneIn(5)) {
        const uint64_t root = trial.life().pool().anchor(kv::kTreeAnchor);
        world.tally["losses under a request"] +=
            trial.Damage(trial.life(), std::array{RoundDown(root, kPageBytes)}) != 0;
      }
      Submit(trial, work);
      trial.life().Heal();
    });
  }
}

// Long keys make a tree of three levels out of a few dozen.
void SplitsAndMerges(Trial& trial) {
  World& world = trial.world;
  const std::string prefix(world.Between(280, 310), 'k');
  const auto put = [&] {
    SubmitOne(trial, Kind::kPut, absl::StrCat(prefix, world.Between(1000, 9999)));
  };
  const auto remove = [&] {
    SubmitOne(trial, Kind::kDelete, std::string(world.AnyOf(trial.model().answered()).first));
  };
  const auto watch = [&](absl::FunctionRef<void()> request) {
    trial.Step([&] {
      const Census before(trial.life());
      request();
      const Census after(trial.life());
      // A node that is merged, and not just emptied, leaves its cells to a neighbour.
      const auto merged = [](const auto& old_nodes, const auto& new_nodes) {
        return new_nodes.size() < old_nodes.size() &&
               std::ranges::any_of(old_nodes, [&](auto& node) {
                 const auto kept = new_nodes.find(node.first);
                 return kept != new_nodes.end() && kept->second > node.second;
               });
      };
      world.tally["leaves split"] +=
          !before.leaves.empty() && after.leaves.size() > before.leaves.size();
      world.tally["inner nodes split"] +=
          after.inner_nodes.size() > std::max<size_t>(before.inner_nodes.size(), 1);
      world.tally["leaves merged"] += merged(before.leaves, after.leaves);
      world.tally["inner nodes merged"] += merged(before.inner_nodes, after.inner_nodes);
    });
  };
  while (Census(trial.life()).leaves.size() < 11) put();
  trial.life().Checkpoint();
  for (int step = 0; step < 40 && Census(trial.life()).inner_nodes.size() < 3; ++step) watch(put);
  for (int step = 0; step < 60 && trial.model().answered().size() > 2; ++step) watch(remove);
}

void LargeValues(Trial& trial) {
  World& world = trial.world;
  for (int step = 0; step < 4; ++step) {
    trial.Step([&] {
      if (step == 3) {
        SubmitOne(trial, Kind::kDelete, "large");
      } else if (SubmitOne(
                     trial, Kind::kPut, "large",
                     step == 0 ? world.Between(9000, 40'000) : world.Between(66'000, 150'000))) {
        ++world.tally["values in pieces"];
      }
    });
  }
}

// Every chunk is left thinly filled, so a value of another size fits only once records have moved.
void Compaction(Trial& trial) {
  World& world = trial.world;
  int count = 0;
  while (SubmitOne(trial, Kind::kPut, absl::StrCat("key", count), 3900)) ++count;
  for (int key = 0; key < count; ++key) {
    if (key % 8 != 0) SubmitOne(trial, Kind::kDelete, absl::StrCat("key", key));
  }
  trial.life().Checkpoint();
  for (int step = 0; step < 2; ++step) {
    trial.Step([&] {
      const Census before(trial.life());
      SubmitOne(trial, Kind::kPut, absl::StrCat("other", step), world.Between(4500, 8000));
      for (const auto& [version, id] : Census(trial.life()).records) {
        const auto old = before.records.find(version);
        if (old != before.records.end() && old->second != id) ++world.tally["records moved"];
      }
    });
  }
}

void Transfers(Trial& trial) {
  OpenAccounts(trial);
  for (int step = 0; step < 25; ++step) trial.Step([&] { Transfer(trial, false); });
}

// Each thread has keys of its own, but they share the leaves, the counts and the accounts.
void Writers(Trial& trial) {
  World& world = trial.world;
  const std::string padding(200, '.');
  const auto write = [&](size_t thread) {
    if (world.OneIn(3)) return Transfer(trial, true);
    OwnedBatch work;
    work.batch.atomic = world.OneIn(2);
    for (uint64_t left = world.Between(1, 3); left > 0; --left) {
      const std::string key = absl::StrCat(world.Between(0, 7), padding, thread);
      if (world.OneIn(3)) {
        work.Add(Kind::kDelete, key);
      } else {
        work.Add(Kind::kPut, key, world.Noise(world.AnyOf(std::array{0, 100}))).ttl_millis =
            world.OneIn(6) ? 1000 : 0;
      }
    }
    Submit(trial, work);
  };
  OpenAccounts(trial);
  for (int step = 0; step < 8; ++step) {
    trial.Step([&] {
      if (world.OneIn(4)) {
        const uint64_t root = trial.life().pool().anchor(kv::kTreeAnchor);
        world.tally["losses among writers"] +=
            trial.Damage(trial.life(), std::array{RoundDown(root, kPageBytes)}) != 0;
      }
      RunInterleaved(3, world.random(), [&](size_t thread) {
        for (int round = 0; round < 2; ++round) {
          write(thread);
          trial.life().MarkCrashPoint();
        }
      });
      trial.life().Heal();
    });
  }
}

void Expiry(Trial& trial) {
  World& world = trial.world;
  for (int step = 0; step < 25; ++step) {
    trial.Step([&] {
      trial.model().now_millis += world.Between(0, 10);
      if (world.OneIn(4)) {
        world.tally["expired keys freed"] +=
            trial.life().Require(trial.life().store().ReapExpired());
        return;
      }
      OwnedBatch work;
      for (uint64_t left = world.Between(1, 3); left > 0; --left) {
        work.Add(Kind::kPut, absl::StrCat("key", world.Between(0, 20)), world.Noise(40))
            .ttl_millis = world.OneIn(5) ? 0 : world.Between(1, 40);
      }
      Submit(trial, work);
    });
  }
}

// Wherever a rebuild was cut short, no key reads as absent or can get a second record.
void MendIndex(Life& life) {
  life.Require(life.pool().Writable());
  for (const auto& [key, entry] : life.known.model.answered()) {
    const absl::StatusOr<std::optional<std::string>> value = life.store().Get(key);
    if (!absl::IsDataLoss(value.status())) {
      if (life.Require(value) != entry.value) throw std::runtime_error("a key reads wrong");
      continue;
    }
    const absl::Status put = life.store().Put(key, "").status();
    if (absl::IsUnavailable(put)) life.Require(put);
    if (!absl::IsDataLoss(put)) throw std::runtime_error("a key has two records");
  }
  ScrubAll(life.store());
  life.Require(life.pool().Writable());
  if (life.pool().anchor(kv::kDoubtAnchor) != 0) throw std::runtime_error("a doubt is left");
}

// Nodes vanish from under the index, as they may in a torn copy. Parity stays whole, so a page may
// be lost as well.
void Rebuild(Trial& trial) {
  World& world = trial.world;
  const std::string prefix(world.Between(280, 310), 'k');
  while (Census(trial.life()).inner_nodes.size() < 3) {
    const std::string key = absl::StrCat(prefix, world.Between(1000, 9999));
    SubmitOne(trial, Kind::kPut, key, 10);
    if (world.OneIn(4)) SubmitOne(trial, world.OneIn(2) ? Kind::kPut : Kind::kDelete, key, 0);
  }
  for (int step = 0; step < 3; ++step) {
    Life& life = trial.life();
    const Census census(life);
    const bool inner = !census.inner_nodes.empty() && world.OneIn(2);
    {
      Transaction transaction(life.pool());
      life.Require(transaction.Free(world.AnyOf(inner ? census.inner_nodes : census.leaves).first));
      life.Require(transaction.Commit());
    }
    life.Checkpoint();
    life.known.mend_index = MendIndex;
    trial.Step([&] {
      MendIndex(life);
      ++world.tally[inner ? "inner nodes rebuilt" : "leaves rebuilt"];
    });
  }
}

}  // namespace

std::vector<Workload> StoreWorkloads() {
  constexpr Layer kLayer = Layer::kStore;
  return {
      {.name = "Requests",
       .run = Requests,
       .layer = kLayer,
       .weight = 14,
       .data_chunks = 8,
       .must_cover = {"losses under a request", "checkpoints", "failed syncs"}},
      {.name = "Transfers",
       .run = Transfers,
       .layer = kLayer,
       .weight = 7,
       .data_chunks = 4,
       .must_cover = {"transfers"},
       .invariant = RequireSameTotal},
      {.name = "Writers",
       .run = Writers,
       .layer = kLayer,
       .weight = 10,
       .data_chunks = 27,
       .row_chunks = 9,
       .must_cover = {"transfers", "races lost", "losses among writers",
                      "some commits whole, others absent"},
       .invariant = RequireSameTotal},
      {.name = "Expiry",
       .run = Expiry,
       .layer = kLayer,
       .weight = 6,
       .data_chunks = 4,
       .must_cover = {"expired keys freed"}},
      {.name = "SplitsAndMerges",
       .run = SplitsAndMerges,
       .layer = kLayer,
       .weight = 6,
       .data_chunks = 7,
       .must_cover = {"leaves split", "leaves merged", "inner nodes split", "inner nodes merged"}},
      {.name = "LargeValues",
       .run = LargeValues,
       .layer = kLayer,
       .weight = 1,
       .row_chunks = 2,
       .checkpoint_odds = 2,
       .must_cover = {"values in pieces", "drafts left by a crash"}},
      {.name = "Compaction",
       .run = Compaction,
       .layer = kLayer,
       .weight = 1,
       .data_chunks = 5,
       .must_cover = {"records moved"}},
      {.name = "Rebuild",
       .run = Rebuild,
       .layer = kLayer,
       .weight = 1,
       .data_chunks = 12,
       .must_cover = {"leaves rebuilt", "inner nodes rebuilt"}},
  };
}

}  // namespace pangolin::test
