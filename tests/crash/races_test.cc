// Runs a store's readers and writers in many seeded orders, with no crash. Each race is one that a
// lock of the store is there to stop.
//
//   PANGOLIN_RACE_ORDERS   how many orders to try of each
#include <algorithm>
#include <array>
#include <atomic>
#include <stdexcept>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>
#include <pangolin/backup.h>

#include "engine/kv/backup/decoder.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/store_impl.h"
#include "tests/crash/scheduler.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"
#include "tests/support/watched_copy.h"

namespace pangolin::test {
namespace {

using OperationKind = Operation::Kind;

void Expect(bool holds, const char* otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

// A store with a few keys to a leaf, so that writers split and merge all the time.
class Stage {
 public:
  explicit Stage(uint64_t seed) : random_(seed), media_(NewMedia(SmallLayout({60}, 4, seed))) {
    const auto clock = [this] {
      OfferTurn();
      return now_millis.load();
    };
    store_ = Must(Store::Open(
        OpenPool(*media_),
        {.clock = clock, .reap_in_background = false, .cache_bytes = seed % 2 * 64 * kKiB}));
    for (uint64_t number = 0; number < kKeys; number += 4) Must(store_->Put(Key(number), "0"));
    media_->SetObserver(OfferTurn);
  }

  static constexpr uint64_t kKeys = 80;
  static std::string Key(uint64_t number) {
    return absl::StrCat(100 + number, std::string(200, '.'));
  }

  Store& store() { return *store_; }
  uint64_t Below(uint64_t end) { return random_() % end; }

  void Run(size_t threads, int rounds, absl::FunctionRef<void(size_t thread)> work) {
    RunInterleaved(threads, random_(), [&](size_t thread) {
      for (int round = 0; round < rounds; ++round) work(thread);
    });
    Must(CheckNow(*store_));
  }

  // Returns false if it was aborted.
  bool Commit(OwnedBatch& work) {
    work.batch.atomic = true;
    work.RunOn(*store_);
    if (absl::IsAborted(work.batch.status)) return false;
    if (!work.batch.status.ok()) throw std::runtime_error(work.batch.status.ToString());
    return true;
  }

  std::vector<Result> Get(std::initializer_list<uint64_t> numbers) {
    OwnedBatch work;
    for (const uint64_t number : numbers) work.Add(OperationKind::kGet, Key(number));
    Commit(work);
    return work.batch.results;
  }

  // Puts or deletes a key that is none of the first ones.
  void Churn() {
    const std::string key = Key(Below(kKeys / 2) * 2 + 1);
    if (Below(3) == 0) {
      Must(store_->Delete(key));
    } else {
      Must(store_->Put(key, std::string(Below(2) * 100, 'v')));
    }
  }

  // Gives two keys that are far apart the same new value.
  void SetPair() {
    OwnedBatch work;
    const std::string value = absl::StrCat(Below(1000), std::string(Below(2) * 100, ' '));
    for (const uint64_t number : {0, 76}) work.Add(OperationKind::kPut, Key(number), value);
    Commit(work);
  }

  std::atomic<uint64_t> now_millis = 1000;

 private:
  std::mt19937_64 random_;
  std::unique_ptr<SimulatedMedia> media_;
  std::unique_ptr<Store> store_;
};

void Increments(Stage& stage) {
  int done = 0;
  stage.Run(3, 6, [&](size_t) {
    const Result old = stage.Get({8})[0];
    OwnedBatch work;
    work.Add(OperationKind::kPut, Stage::Key(8), absl::StrCat(std::stoi(old.value) + 1))
        .expected_version = old.version;
    done += stage.Commit(work) ? 1 : 0;
  });
  Expect(stage.Get({8})[0].value == absl::StrCat(done), "an update was lost");
}

void Pairs(Stage& stage) {
  stage.Run(4, 8, [&](size_t thread) {
    if (thread < 2) return stage.SetPair();
    const std::vector<Result> both = stage.Below(2) == 0 ? stage.Get({0, 76}) : stage.Get({76, 0});
    Expect(both[0].value == both[1].value, "half a transaction was read");
  });
}

// Whoever has seen one key of a transaction sees the other too.
void LoneGets(Stage& stage) {
  int last = 0;
  stage.Run(3, 12, [&](size_t thread) {
    const auto get = [&](uint64_t number) {
      return std::stoi(Must(stage.store().Get(Stage::Key(number))).value_or(""));
    };
    if (thread > 0) {
      const int earlier = get(thread == 1 ? 0 : 76);
      return Expect(get(thread == 1 ? 76 : 0) >= earlier, "a later get gave an older value");
    }
    OwnedBatch work;
    const std::string value = absl::StrCat(++last);
    for (const uint64_t number : {0, 76}) work.Add(OperationKind::kPut, Stage::Key(number), value);
    stage.Commit(work);
  });
}

// Each writes only if the other has not: first by a key that is absent, then by one that is there.
void Skew(Stage& stage) {
  // With full leaves they would meet in the parent.
  for (const uint64_t number : {8, 68}) Must(stage.store().Delete(Stage::Key(number)));
  for (const std::array<uint64_t, 2> keys : {std::array<uint64_t, 2>{1, 77}, {4, 72}}) {
    const std::vector<Result> before = stage.Get({keys[0], keys[1]});
    int done = 0;
    stage.Run(2, 1, [&](size_t thread) {
      OwnedBatch work;
      work.Add(OperationKind::kCheck, Stage::Key(keys[1 - thread])).expected_version =
          before[1 - thread].version;
      work.Add(OperationKind::kPut, Stage::Key(keys[thread]), "1");
      done += stage.Commit(work) ? 1 : 0;
    });
    Expect(done == 1, "two transactions have each missed the other");
  }
}

void Versions(Stage& stage) {
  uint64_t highest_gone = 0;
  stage.Run(3, 8, [&](size_t) {
    // The put before it gives the others time.
    OwnedBatch work;
    work.Add(OperationKind::kPut, Stage::Key(stage.Below(10) * 4), "1");
    work.Add(OperationKind::kGet, Stage::Key(71));
    work.Add(OperationKind::kPut, Stage::Key(71), "1");
    const uint64_t floor = highest_gone;
    stage.Commit(work);
    const uint64_t version = work.batch.results[2].version;
    Expect(version > std::max(floor, work.batch.results[1].version), "a version went back");
    if (stage.Below(2) == 0) Must(stage.store().Delete(Stage::Key(71)));
    highest_gone = std::max(highest_gone, version);
  });
}

void Splits(Stage& stage) {
  stage.Run(4, 15, [&](size_t thread) {
    if (thread < 3) return stage.Churn();
    Expect(stage.Get({stage.Below(Stage::kKeys / 4) * 4})[0].found, "a key was missed");
    const RawStore all = Must(ReadAll(stage.store()));
    for (uint64_t number = 0; number < Stage::kKeys; number += 4) {
      Expect(all.contains(Stage::Key(number)), "a scan missed a key");
    }
  });
}

// The last key has a leaf to itself, so when it goes, only the parent shows the change.
void Edges(Stage& stage) {
  stage.Run(3, 12, [&](size_t thread) {
    if (thread > 0) {
      const std::vector<Result> both = stage.Get({0, 4, 8, 99});
      return Expect((both[0].value == "1") == both[3].found, "half a transaction was read");
    }
    const bool adds = stage.Below(2) == 0;
    OwnedBatch work;
    work.Add(OperationKind::kPut, Stage::Key(0), adds ? "1" : "0");
    work.Add(adds ? OperationKind::kPut : OperationKind::kDelete, Stage::Key(99));
    stage.Commit(work);
  });
}

// As if the cache of nodes had no room, so that readers fill it while the root changes.
void ColdNodes(Stage& stage) {
  kv::Committed& committed = stage.store().impl().committed;
  const auto compare_root = [&](kv::Reader& reader) {
    ReadBuffer buffer;
    const ObjectId root = Must(reader.Root());
    const kv::CachedNode* cached = reader.cache().Find(root);
    const Bytes stored = Must(reader.Object(root, buffer)).bytes;
    Expect(cached == nullptr || SameBytes(cached->view().bytes(), stored),
           "a cached node is stale");
    return absl::OkStatus();
  };
  stage.Run(4, 1, [&](size_t thread) {
    for (int left = 30; left > 0 && thread == 0; --left) {
      Must(stage.store().Put(Stage::Key(99), ""));
      Must(stage.store().Delete(Stage::Key(99)));
    }
    for (int left = 150; left > 0 && thread > 0; --left) {
      committed.nodes().Clear();
      stage.Get({1});
      if (thread == 1) kv::Read(committed, compare_root, kv::Patience::kStill).IgnoreError();
    }
  });
}

// A read of a large value and a busy key must end, and be charged once.
void LargeReads(Stage& stage) {
  const std::string large(300'000, 'v');
  Must(stage.store().Put("large", large));
  bool done = false;
  stage.Run(2, 1, [&](size_t thread) {
    for (int left = 2000; thread == 0 && !done; --left) {
      Expect(left > 0, "a read starves");
      Must(stage.store().Put(Stage::Key(0), "1"));
    }
    if (thread == 0) return;
    OwnedBatch work;
    for (const std::string& key : {Stage::Key(4), std::string("large"), Stage::Key(0)}) {
      work.Add(OperationKind::kGet, key);
    }
    uint64_t charged_bytes = 0;
    work.batch.may_read = [&](uint64_t bytes) {
      return (charged_bytes += bytes) <= large.size() + 2;
    };
    const absl::Cleanup stop = [&] { done = true; };
    stage.Commit(work);
    Expect(work.batch.results[1].value == large, "a large value reads wrong");
  });
}

// A transaction that is too long for a parallel writer, and a value that is written as a draft.
void SerialWrites(Stage& stage) {
  stage.Run(3, 6, [&](size_t thread) {
    if (thread > 0) return stage.Churn();
    OwnedBatch work;
    for (int left = 130; left > 0; --left) {
      work.Add(OperationKind::kPut, Stage::Key(stage.Below(Stage::kKeys)), "1");
    }
    if (stage.Below(3) == 0) work.Add(OperationKind::kPut, "large", std::string(70'000, 'v'));
    stage.Commit(work);
  });
}

void Renewal(Stage& stage) {
  OwnedBatch lock;
  lock.Add(OperationKind::kPut, Stage::Key(5), "held").ttl_millis = 10;
  stage.Commit(lock);
  bool renewed = false;
  bool seen_gone = false;
  stage.Run(2, 1, [&](size_t thread) {
    if (thread == 0) {
      lock.batch.operations[0].expected_version = lock.batch.results[0].version;
      lock.batch.operations[0].ttl_millis = 1000;
      renewed = stage.Commit(lock);
      return;
    }
    for (uint64_t turns = stage.Below(8); turns > 0; --turns) OfferTurn();
    stage.now_millis += 10;
    seen_gone = !stage.Get({5})[0].found;
  });
  Expect(!(renewed && seen_gone), "a key was renewed after it had been seen to expire");
}

void Audits(Stage& stage) {
  stage.Run(3, 1, [&](size_t thread) {
    for (int left = thread > 0 ? 25 : 0; left > 0; --left) stage.Churn();
    if (thread > 0) return;
    const kv::Auditor::Outcome outcome =
        Must(stage.store().impl().auditor.Run(kv::Auditor::Mode::kScrub, [] { return true; }));
    Expect(outcome.obstacle.ok() && stage.store().pool().ListEvents(1).empty(),
           "an audit found a fault in a sound store");
  });
}

void Backups(Stage& stage) {
  const RawStore moment = Must(ReadAll(stage.store()));
  const std::unique_ptr<Backup> backup = Must(Backup::Start(stage.store()));
  std::string file;
  stage.Run(4, 1, [&](size_t thread) {
    for (int left = thread > 0 ? 8 : 0; left > 0; --left) {
      Must(stage.store().Put(Stage::Key(stage.Below(Stage::kKeys / 4) * 4), "new"));
    }
    while (thread == 0 && !backup->progress().done) file += Must(backup->Next());
  });
  const auto source = [&](std::span<char> out) -> absl::StatusOr<size_t> {
    const size_t count = file.copy(out.data(), out.size());
    file.erase(0, count);
    return count;
  };
  kv::Decoder decoder(source);
  Must(decoder.Begin());
  RawStore copied;
  while (const std::optional<kv::StampedRecord> record = Must(decoder.Next())) {
    Expect(copied.try_emplace(record->key, RawEntry{record->value, record->stamp.version}).second,
           "a backup holds a key twice");
  }
  Expect(copied == moment, "a backup is not of one moment");
}

// Nothing can take a reader's turn away while it looks at a cached node, so this one stands in.
void Burials(Stage& stage) {
  kv::Graveyard& graveyard = stage.store().impl().committed.graveyard();
  auto current = std::make_shared<int>();
  stage.Run(3, 100, [&](size_t thread) {
    if (thread == 0) {
      graveyard.Bury(std::exchange(current, std::make_shared<int>()));
      return;
    }
    if (stage.Below(10) != 0) return;
    const kv::Graveyard::Pin pin(graveyard);
    const std::weak_ptr<int> found = current;
    for (uint64_t turns = stage.Below(20); turns > 0; --turns) OfferTurn();
    Expect(!found.expired(), "memory was freed under a reader");
  });
}

// The first watcher comes while commits are running, and scans while they go on.
void WatchedCopies(Stage& stage) {
  stage.SetPair();
  WatchedCopy copy;
  std::unique_ptr<Watcher> watcher;
  stage.Run(3, 8, [&](size_t thread) {
    if (thread != 0) return stage.Below(2) == 0 ? stage.SetPair() : stage.Churn();
    if (watcher == nullptr || stage.Below(3) == 0) {
      watcher.reset();
      watcher = Must((copy = WatchedCopy()).Watch(stage.store()));
    }
    Expect(copy.Take(Must(watcher->Next())).ok(), "a change came twice");
    const RawStore& keys = copy.contents();
    Expect(keys.empty() || keys.at(Stage::Key(0)).value == keys.at(Stage::Key(76)).value,
           "a copy has half a transaction");
  });
  Expect(copy.Drain(*watcher).ok() && copy.contents() == Must(ReadAll(stage.store())),
         "a copy differs from the store");
}

struct Race {
  const char* name;
  void (*run)(Stage&);
};

class Races : public testing::TestWithParam<Race> {};

INSTANTIATE_TEST_SUITE_P(
    Store, Races,
    testing::Values(Race{"Increments", Increments}, Race{"Pairs", Pairs},
                    Race{"LoneGets", LoneGets}, Race{"Skew", Skew}, Race{"Versions", Versions},
                    Race{"Splits", Splits}, Race{"Edges", Edges}, Race{"ColdNodes", ColdNodes},
                    Race{"LargeReads", LargeReads}, Race{"SerialWrites", SerialWrites},
                    Race{"Renewal", Renewal}, Race{"Audits", Audits}, Race{"Backups", Backups},
                    Race{"Burials", Burials}, Race{"WatchedCopies", WatchedCopies}),
    [](const auto& race) { return race.param.name; });

TEST_P(Races, NoOrderBreaksAPromise) {
  const uint64_t seed = Seed();
  const uint64_t orders = NumberFromEnvironment("PANGOLIN_RACE_ORDERS", kSanitized ? 3 : 40);
  for (uint64_t order = 0; order < orders; ++order) {
    try {
      Stage stage(Scatter(seed + order));
      GetParam().run(stage);
    } catch (const std::exception& error) {
      FAIL() << error.what() << "\n  in order " << order;
    }
  }
}

}  // namespace
}  // namespace pangolin::test
