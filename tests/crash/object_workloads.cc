// Workloads of transactions on a bare pool.
#include <algorithm>
#include <set>
#include <utility>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "engine/pool/pool_impl.h"
#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"

namespace pangolin::test {
namespace {

Engine& EngineOf(Trial& trial) { return *trial.life().pool().impl().engine; }

// One transaction, and the same change for the model. A lane owns the objects whose type leaves its
// number when divided by `lanes`.
class Edits {
 public:
  explicit Edits(Trial& trial, uint32_t lane = 0, uint32_t lanes = 1)
      : life_(trial.life()),
        world_(trial.world),
        transaction_(life_.pool()),
        lane_(lane),
        lanes_(lanes) {
    for (const auto& [name, entry] : life_.known.model.answered()) {
      if (OffsetIn(name) != 0 && TypeIn(name) % lanes == lane) untouched.push_back(name);
    }
    std::ranges::shuffle(untouched, world_.random);
  }

  // Returns kNull if the pool is full.
  ObjectId Allocate(uint64_t size) {
    const uint32_t type = world_.Between(1, 1 << 28) * lanes_ + lane_;
    const absl::StatusOr<NewObject> object = transaction_.Allocate(size, type);
    if (absl::IsResourceExhausted(object.status())) return ObjectId::kNull;
    const std::string bytes = world_.Noise(size);
    CopyTo(life_.Require(object).bytes.data(), AsBytes(bytes));
    change_[ObjectName(static_cast<uint64_t>(object->id), type)] = Unversioned(bytes);
    return object->id;
  }

  // These take the last of the untouched objects.
  ObjectId Free() {
    const std::string name = Next();
    life_.Require(transaction_.Free(ObjectId{OffsetIn(name)}));
    change_[name] = std::nullopt;
    return ObjectId{OffsetIn(name)};
  }
  void Patch(uint64_t length) {
    const std::string name = Next();
    std::string bytes = life_.known.model.answered().at(name).value;
    const std::string patch = world_.Noise(std::min(length, bytes.size()));
    const uint64_t at = world_.Between(0, bytes.size() - patch.size());
    CopyTo(life_.Require(transaction_.Open(ObjectId{OffsetIn(name)}, at, patch.size())).data(),
           AsBytes(patch));
    change_[name] = Unversioned(bytes.replace(at, patch.size(), patch));
  }

  // A few changes of each kind, which keep the lane at about `objects`.
  void Mix(std::initializer_list<uint64_t> sizes, uint64_t objects) {
    for (uint64_t left = world_.Between(1, 3); left > 0; --left) {
      if (untouched.size() <= world_.Between(0, objects)) {
        allocated.push_back(Allocate(world_.AnyOf(sizes) - world_.Between(0, 7)));
      } else if (world_.OneIn(2)) {
        freed.push_back(Free());
      } else {
        Patch(world_.Between(1, std::max(sizes)));
      }
    }
    if (!world_.OneIn(3)) return;
    const uint64_t value = world_.random() | 1;
    transaction_.SetAnchor(lane_, value);
    change_[AnchorName(lane_)] = Unversioned(absl::StrCat(value));
  }

  // Returns false if there was no room for the log's overflow.
  bool Commit() {
    Model& model = life_.known.model;
    if (model.any_in_flight()) ++world_.tally["commits begun beside another"];
    const uint64_t ticket = model.Begin({change_});
    const absl::Status status = transaction_.Commit();
    if (!absl::IsResourceExhausted(status)) life_.Require(status);
    model.Answer(ticket, status.ok() ? change_ : Change());
    return status.ok();
  }

  std::vector<std::string> untouched;
  std::vector<ObjectId> allocated;  // by Mix
  std::vector<ObjectId> freed;

 private:
  std::string Next() {
    std::string name = std::move(untouched.back());
    untouched.pop_back();
    return name;
  }

  Life& life_;
  World& world_;
  Transaction transaction_;
  const uint32_t lane_;
  const uint32_t lanes_;
  Change change_;
};

void Creation(Trial& trial) {
  World& world = trial.world;
  const uint64_t surface = world.Between(0, 2);
  if (surface == 0) {  // a device on which an earlier creation was cut short
    trial.life().media().Scribble(0, AsBytes(world.Noise(world.layout.pool_bytes)));
    trial.life().media().Scribble(0, BytesOf(kCreatingMagic));
  }
  ++world.tally[std::array{"dirty devices", "zeroed devices", "new files"}[surface]];
  trial.Step([&] {
    trial.life().Format(surface == 2);
    trial.life().MarkCrashPoint();
    trial.life().Open();
  });
  for (int step = 0; step < 3; ++step) {
    trial.Step([&] {
      Edits edits(trial);
      edits.Mix({48, 5000}, 4);
      edits.Commit();
    });
  }
}

void Reuse(Trial& trial) {
  std::set<ObjectId> freed;
  for (int step = 0; step < 40; ++step) {
    trial.Step([&] {
      Edits edits(trial);
      edits.Mix({16, 48, 240, 1000}, 10);
      if (trial.world.OneIn(10)) {
        ++trial.world.tally["aborts"];
        return;
      }
      edits.Commit();
      for (const ObjectId id : edits.allocated)
        trial.world.tally["slots reused"] += freed.erase(id);
      freed.insert(edits.freed.begin(), edits.freed.end());
    });
  }
}

// Nothing here retires a chunk or overflows, so only a full log ends an epoch.
void LogWrap(Trial& trial) {
  const auto commit = [&](uint64_t size) {
    Edits edits(trial);
    if (edits.untouched.size() < 3) {
      edits.Allocate(8000);
    } else {
      edits.Patch(size);
    }
    edits.Commit();
  };
  for (int unwatched = 0; unwatched < 15; ++unwatched) commit(8000);
  for (int step = 0; step < 14; ++step) {
    trial.Step([&] {
      const uint64_t epoch = EngineOf(trial).journal.epoch();
      commit(trial.world.Between(1, 8000));
      trial.world.tally["log wraps"] += EngineOf(trial).journal.epoch() - epoch;
    });
  }
}

// There are more size classes than chunks, so each new object needs a chunk that held another.
// Those of 4 KiB or more skip the log, and an older record must not be replayed over them.
void Retirement(Trial& trial) {
  for (int step = 0; step < 16; ++step) {
    trial.Step([&] {
      const ChunkMap& chunks = EngineOf(trial).volume.chunks;
      std::vector<ChunkEntry> before(trial.world.geometry.chunk_count());
      for (ChunkIndex chunk = 0; chunk < before.size(); ++chunk) before[chunk] = chunks.Get(chunk);
      Edits edits(trial);
      edits.Allocate(trial.world.OneIn(2) ? trial.world.Between(1, 900)
                                          : trial.world.Between(4100, 9000));
      if (!edits.untouched.empty()) edits.Free();
      edits.Commit();
      for (ChunkIndex chunk = 0; chunk < before.size(); ++chunk) {
        if (before[chunk].is_run() &&
            chunks.Get(chunk).slot_bytes() != before[chunk].slot_bytes()) {
          ++trial.world.tally["chunks retired"];
        }
      }
    });
  }
}

void Extents(Trial& trial) {
  std::set<ObjectId> freed;
  for (int step = 0; step < 12; ++step) {
    trial.Step([&] {
      Edits edits(trial);
      const char* done = nullptr;
      if (edits.untouched.size() < 2) {
        const ObjectId id = edits.Allocate(trial.world.Between(33'000, 130'000));
        if (id != ObjectId::kNull) done = freed.erase(id) ? "extents reused" : "extents allocated";
      } else if (trial.world.OneIn(3)) {
        edits.Patch(trial.world.Between(1, 9000));
        done = "objects changed in part";
      } else {
        freed.insert(edits.Free());
      }
      if (edits.Commit() && done != nullptr) ++trial.world.tally[done];
    });
  }
}

bool LogNamesOverflow(Trial& trial, uint64_t epoch) {
  for (uint32_t position = 0; position < trial.world.layout.log_bytes; position += kLogAlignment) {
    LogHeader header{};
    if (trial.life().media().Read(kLogOffset + position, MutableBytesOf(header)) &&
        header.position == position && header.epoch >= epoch &&
        header.flags == LogHeader::kOverflow) {
      return true;
    }
  }
  return false;
}

// The object that follows each large change takes a chunk that its overflow has just left.
void Overflow(Trial& trial) {
  const ObjectId large = [&] {
    Edits edits(trial);
    const ObjectId id = edits.Allocate(100'000);
    edits.Commit();
    return id;
  }();
  for (const uint64_t size : {5000, 300}) {
    trial.Step([&] {
      const uint64_t epoch = EngineOf(trial).journal.epoch();
      Edits edits(trial);
      std::erase_if(edits.untouched, [&](auto& name) { return ObjectId{OffsetIn(name)} != large; });
      edits.Patch(trial.world.Between(70'000, 100'000));
      if (edits.Commit() && LogNamesOverflow(trial, epoch)) ++trial.world.tally["overflows"];
    });
    trial.Step([&] {
      Edits edits(trial);
      edits.Allocate(size);
      edits.Commit();
    });
  }
}

// Each step has new threads, so a lane's flushes and its later fences fall to different ones.
void Lanes(Trial& trial) {
  constexpr uint32_t kLanes = 3;
  for (int step = 0; step < 8; ++step) {
    trial.Step([&] {
      RunInterleaved(kLanes, trial.world.random(), [&](size_t lane) {
        for (int round = 0; round < 2; ++round) {
          Edits edits(trial, lane, kLanes);
          edits.Mix({48, trial.world.OneIn(8) ? uint64_t{4200} : 240}, 4);
          edits.Commit();
          trial.life().MarkCrashPoint();
          if (trial.world.OneIn(10)) trial.life().Checkpoint();
        }
      });
    });
  }
}

// A page is lost before or in the middle of commits that need it, and no read comes first: a
// parity delta that is taken from unverified bytes shows as damage that has spread.
void Repair(Trial& trial) {
  World& world = trial.world;
  const bool with_extent = world.OneIn(3);
  const auto commit = [&] {
    Edits edits(trial);
    if (with_extent && edits.untouched.empty()) edits.Allocate(40'000);
    edits.Mix({48, 1000}, 6);
    edits.Commit();
  };
  for (int unwatched = 0; unwatched < 6; ++unwatched) commit();
  for (int step = 0; step < 8; ++step) {
    trial.Step([&] {
      Life& life = trial.life();
      std::vector<uint64_t> pages = {kLogOffset};
      for (const std::string& name : Edits(trial).untouched) {
        const uint64_t size = trial.model().answered().at(name).value.size();
        pages.push_back(RoundDown(OffsetIn(name) + world.Between(0, size), kPageBytes));
        if (world.OneIn(3)) pages.push_back(world.geometry.ParityOf(pages.back()));
      }
      life.media().SetListsBadPages(world.OneIn(3));
      if (world.OneIn(4)) {
        life.AtFence(0, [&, pages] {
          world.tally["losses in mid-commit"] += trial.Damage(life, pages) != 0;
        });
      } else {
        trial.Damage(life, pages);
      }
      for (uint64_t left = world.Between(0, 3); left > 0; --left) commit();
      life.AtFence(0, nullptr);
      if (world.OneIn(2)) life.ReadBack();
      life.Heal();
    });
  }
}

}  // namespace

std::vector<Workload> ObjectWorkloads() {
  constexpr Layer kLayer = Layer::kObjects;
  return {
      {.name = "Reuse",
       .run = Reuse,
       .layer = kLayer,
       .weight = 22,
       .data_chunks = 7,
       .must_cover = {"slots reused", "aborts", "checkpoints", "clean shutdowns", "failed syncs",
                      "failed syncs in recovery", "kills followed by a power cut",
                      "losses during recovery", "losses in a column being written",
                      "losses in data", "losses in parity", "losses in the log",
                      "losses in the checkpoint", "losses in the ledger",
                      "losses in the chunk table", "losses in the superblock"}},
      {.name = "Repair",
       .run = Repair,
       .layer = kLayer,
       .weight = 14,
       .data_chunks = 5,
       .must_cover = {"scribbles repaired", "poisoned pages repaired", "parity repaired",
                      "losses in mid-commit"}},
      {.name = "Lanes",
       .run = Lanes,
       .layer = kLayer,
       .weight = 14,
       .data_chunks = 9,
       .row_chunks = 3,
       .must_cover = {"commits begun beside another", "some commits whole, others absent"}},
      {.name = "Retirement",
       .run = Retirement,
       .layer = kLayer,
       .weight = 8,
       .data_chunks = 4,
       .must_cover = {"chunks retired"}},
      {.name = "Creation",
       .run = Creation,
       .layer = kLayer,
       .weight = 2,
       .data_chunks = 4,
       .creates_pool = true,
       .must_cover = {"dirty devices", "zeroed devices", "new files", "creations begun again"}},
      {.name = "LogWrap",
       .run = LogWrap,
       .layer = kLayer,
       .weight = 2,
       .data_chunks = 4,
       .checkpoint_odds = 0,
       .must_cover = {"log wraps"}},
      {.name = "Extents",
       .run = Extents,
       .layer = kLayer,
       .weight = 2,
       .data_chunks = 6,
       .row_chunks = 2,
       .checkpoint_odds = 3,
       .must_cover = {"extents allocated", "extents reused", "objects changed in part"}},
      {.name = "Overflow",
       .run = Overflow,
       .layer = kLayer,
       .weight = 1,
       .data_chunks = 16,
       .row_chunks = 2,
       .checkpoint_odds = 0,
       .must_cover = {"overflows"}},
  };
}

}  // namespace pangolin::test
