// Workloads of transactions on a bare pool.
#include <algorithm>
#include <set>

#include "engine/pool/pool_impl.h"
#include "tests/crash/edits.h"
#include "tests/crash/scheduler.h"
#include "tests/crash/trial.h"

namespace pangolin::test {
namespace {

Engine& EngineOf(Trial& trial) { return *trial.life().pool().impl().engine; }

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

// What a killed checkpoint has written can be read by the next process, and yet be lost.
void Checkpoints(Trial& trial) {
  for (int step = 0; step < 4; ++step) {
    trial.Step([&] {
      Edits edits(trial);
      edits.Mix({48}, 4);
      edits.Commit();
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
  for (int left = trial.world.Has(Protection::kFull) ? 15 : 31; left > 0; --left) commit(8000);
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

// The first piece of a record of this epoch, or a later one, that has overflowed.
std::optional<OverflowPiece> FindOverflow(Trial& trial, uint64_t epoch) {
  for (uint32_t position = 0; position < trial.world.layout.log_bytes; position += kLogAlignment) {
    struct {
      LogHeader header;
      OverflowPiece piece;
    } record{};
    if (trial.life().media().Read(kLogOffset + position, MutableBytesOf(record)) &&
        record.header.position == position && record.header.epoch >= epoch &&
        record.header.flags == LogHeader::kOverflow) {
      return record.piece;
    }
  }
  return std::nullopt;
}

// Cuts the power while a record is being applied, and then loses one copy of its overflow; twice,
// so that both copies are hit. The first recovery must have restored its copy before it replayed.
void LoseEachCopyInTurn(World& world, std::vector<CrashPoint> points, const OverflowPiece& piece) {
  const auto is_parity = [&](uint64_t page) {
    return world.geometry.ZoneAt(page).parity().Contains(page);
  };
  for (const ChunkIndex chunk : piece.chunks) {
    const auto applying = std::ranges::find_if(points, [&](const CrashPoint& point) {
      return std::ranges::any_of(point.media->VolatilePages(), is_parity);
    });
    if (applying == points.end()) return;
    Life life(world, applying->media->CrashImage(world.random()), applying->known);
    life.LosePage(world.geometry.ChunkRange(chunk).offset, Loss::kRandom, true);
    life.SetRecording(true);
    life.Open();
    points = life.TakeCrashPoints();
    life.Heal();
    life.Inspect();
  }
  ++world.tally["copies of overflow lost in turn"];
}

// The object that follows each large change takes a chunk that its overflow has just left.
void Overflow(Trial& trial) {
  // A record overflows at 128 KiB, and full protection logs as much parity as data.
  const uint64_t least = trial.world.Has(Protection::kFull) ? 70'000 : 135'000;
  const ObjectId large = [&] {
    Edits edits(trial);
    const ObjectId id = edits.Allocate(least + 30'000);
    edits.Commit();
    return id;
  }();
  const auto overflow = [&] {
    const uint64_t epoch = EngineOf(trial).journal.epoch();
    Edits edits(trial);
    std::erase_if(edits.untouched, [&](auto& name) { return ObjectId{OffsetIn(name)} != large; });
    edits.Patch(trial.world.Between(least, least + 30'000));
    return edits.Commit() ? FindOverflow(trial, epoch) : std::nullopt;
  };
  trial.life().Checkpoint();
  trial.life().SetRecording(true);
  const std::optional<OverflowPiece> piece = overflow();
  std::vector<CrashPoint> points = trial.life().TakeCrashPoints();
  if (piece && trial.world.Has(Protection::kFull))
    LoseEachCopyInTurn(trial.world, std::move(points), *piece);

  for (const uint64_t size : {5000, 300}) {
    trial.Step([&] { trial.world.tally["overflows"] += overflow().has_value(); });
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

// One byte is changed just where the next commit takes its parity delta. The slots fill one chunk,
// so a new object takes the place of the last one freed.
void Deltas(Trial& trial) {
  constexpr uint64_t kSlotObject = 8000;
  constexpr uint64_t kExtentObject = 40'000;
  World& world = trial.world;
  for (int object = 0; object <= 8; ++object) {
    Edits edits(trial);
    edits.Allocate(object < 8 ? kSlotObject : kExtentObject);
    if (!edits.Commit()) throw std::runtime_error("the workload's pool is too small");
  }
  trial.life().Checkpoint();
  const auto step = [&](const char* name, uint64_t size,
                        absl::FunctionRef<void(Edits&, FaultSite)> change) {
    trial.Step([&] {
      Edits edits(trial);
      std::erase_if(edits.untouched, [&](const std::string& object) {
        return trial.model().answered().at(object).value.size() != size;
      });
      const uint64_t repaired = world.tally["scribbles repaired"];
      const ObjectId id{OffsetIn(edits.untouched.back())};
      change(edits, trial.life().Require(trial.life().pool().SiteOf(id)));
      edits.Commit();
      world.tally[name] += world.tally["scribbles repaired"] - repaired;
      trial.life().Heal();
    });
  };
  for (const uint64_t size : {kSlotObject, kExtentObject}) {
    step(size == kSlotObject ? "slots repaired when opened" : "segments repaired when opened", size,
         [&](Edits& edits, FaultSite site) {
           trial.life().FlipByte(site.offset + size / 2);
           edits.Patch(size / 2 + 1);
         });
  }
  uint64_t dead = 0;
  step("slots repaired when freed", kSlotObject, [&](Edits& edits, FaultSite site) {
    dead = site.offset;
    trial.life().FlipByte(dead - world.Between(1, sizeof(SlotHeader)));
    edits.Free();
  });
  step("slots repaired when reused", kSlotObject, [&](Edits& edits, FaultSite /*site*/) {
    trial.life().FlipByte(dead + world.Between(0, kSlotObject));
    edits.Allocate(kSlotObject);
  });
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
       .must_cover = {"slots reused",
                      "aborts",
                      "pools with Adler-32",
                      "checkpoints",
                      "clean shutdowns",
                      "failed syncs",
                      "failed syncs in recovery",
                      "kills followed by a power cut",
                      "losses during recovery",
                      "losses in a column being written",
                      "losses in data",
                      "losses in parity",
                      "losses in the log",
                      "losses in the checkpoint",
                      "losses in the ledger",
                      "losses in the chunk table",
                      "losses in the superblock",
                      "pages overwritten",
                      "another pool's bytes at the front",
                      "upgrades"},
       .must_cover_on_a_file = {"pages unreadable", "pages rotten", "stale pages reclaimed",
                                "restarts on a stale cache", "reads from a failing device",
                                "reads refused in an outage", "opens refused in an outage",
                                "recoveries held up", "steps held up by an outage",
                                "outages outlived"}},
      {.name = "Repair",
       .run = Repair,
       .layer = kLayer,
       .weight = 14,
       .data_chunks = 11,
       .must_cover = {"scribbles repaired", "poisoned pages repaired", "parity repaired",
                      "losses in mid-commit"}},
      {.name = "Deltas",
       .run = Deltas,
       .layer = kLayer,
       .weight = 2,
       .data_chunks = 11,
       .must_cover = {"slots repaired when opened", "segments repaired when opened",
                      "slots repaired when freed", "slots repaired when reused"}},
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
      {.name = "Checkpoints",
       .run = Checkpoints,
       .layer = kLayer,
       .weight = 8,
       .data_chunks = 4,
       .checkpoint_odds = 1,
       .kill_odds = 2,
       .must_cover = {"checkpoints", "kills followed by a power cut"}},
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
       .must_cover = {"overflows", "copies of overflow lost in turn"}},
  };
}

}  // namespace pangolin::test
