#include "tests/fuzz/forgery.h"

#include <algorithm>

#include <absl/functional/function_ref.h>
#include <pangolin/transaction.h>

#include "engine/base/status.h"
#include "engine/kv/schema.h"
#include "engine/log/chunk_table.h"
#include "engine/log/log_entry.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

constexpr uint64_t kMaxForgeries = 6;

// Changes a copy of the specimen, and sets the checksums and mirrors right.
class Forger {
 public:
  Forger(const SimulatedMedia& original, FuzzInput& input)
      : media(original.CrashImage(Survival())), input_(input), sums_(Load<Superblock>(0).seed) {}

  void AnyMetadata() {
    switch (input_.Below(8)) {
      case 0:
        return ForgeSuperblock();
      case 1:
        return ForgeState<CheckpointPage>(kCheckpointOffset, [&](CheckpointPage& page) {
          input_.TwistField(input_.OneIn(2) ? MutableBytesOf(page).first(48)
                                            : MutableBytesOf(page.zone_chunks).first(16));
          if (!input_.OneIn(3)) return;
          page.extra_epochs = input_.Below(kMaxEpochs);
          const auto some = [&] { return static_cast<uint32_t>(input_.Below(8)); };
          page.loans[input_.Below(kMaxEpochs)] = {some(), some(), some()};
        });
      case 2:
        return ForgeState<LedgerPage>(kLedgerOffset, [&](LedgerPage& page) {
          page.mending[page.mending_count++ % page.mending.size()] =
              RoundDown(Offset(), kPageBytes);
          page.units[page.lost_count++ % page.units.size()] = Offset();
          page.units[page.units.size() - 1 - page.deferred_count++ % 8] = Offset();
          input_.TwistField(MutableBytesOf(page).first(88));
        });
      case 3:
      case 4:
        return ForgeTableEntry();
      case 5:
        return ForgeSlot(AnySlot(), [&](SlotHeader& header, MutableBytes body) {
          input_.TwistField(input_.OneIn(4) ? body.first(16)
                                            : MutableBytesOf(header).subspan(4, 8));
        });
      case 6:
        return media->Scribble(RoundDown(Offset() % media->size(), kPageBytes), Page{});
      default:
        PGL_CHECK(media->PoisonPage(RoundDown(Offset() % media->size(), kPageBytes)).ok());
    }
  }

  void AnyOfTheStore() {
    if (input_.OneIn(6)) {
      return ForgeState<CheckpointPage>(kCheckpointOffset, [&](CheckpointPage& page) {
        uint64_t& anchor = page.anchors[input_.Below(8)];
        anchor = input_.OneIn(2) ? input_.Twist(anchor) : Offset();
      });
    }
    ForgeSlot(AnySlot(), [&](SlotHeader& header, MutableBytes body) {
      const uint64_t dice = input_.Below(8);
      if (dice == 0) {
        header.type = kv::kNodeType + input_.Below(4);
      } else if (dice == 1) {
        header.size = input_.Twist(header.size) % (body.size() + 1);
      } else if (dice < 5) {
        input_.TwistField(body.first(header.type == kv::kNodeType ? 16 : 24));
      } else {
        ForgeLink(header.type, body);
      }
    });
  }

  // Writes the log anew: the real records, some of them changed, and made-up ones.
  void WholeLog() {
    const uint64_t epoch = Load<CheckpointPage>(kCheckpointOffset).epoch;
    uint32_t position = 0;
    for (uint64_t index = 0; index < kMaxForgeries && !input_.empty(); ++index) {
      std::vector<std::byte> body;
      if (index < specimen_.records.size() && !input_.OneIn(4)) {
        const Bytes entries = specimen_.records[index].entries();
        body.assign(entries.begin(), entries.end());
      }
      for (uint64_t left = input_.Below(3); left > 0; --left) AddEntry(body);
      if (input_.OneIn(8)) input_.TwistField(body);
      LogHeader header{.epoch = epoch, .position = position, .previous_end = position};
      if (input_.OneIn(5)) {
        body = Overflow(body);
        header.flags = LogHeader::kOverflow;
      }
      header.body_bytes = body.size();
      if (input_.OneIn(8)) input_.TwistField(MutableBytesOf(header));
      WriteRecord(position, header, body);
      position += RoundUp(sizeof header + body.size(), kLogAlignment);
    }
  }

  std::unique_ptr<SimulatedMedia> media;

 private:
  template <typename T>
  T Load(uint64_t offset) {
    T value{};
    std::ignore = media->Read(offset, MutableBytesOf(value));  // it may have been poisoned
    return value;
  }

  void WriteBothCopies(uint64_t offset, Bytes bytes) {
    media->Scribble(offset, bytes);
    media->Scribble(offset + geometry_.ZoneAt(offset).mirror_distance(), bytes);
  }

  uint64_t Offset() {
    const uint64_t offset =
        input_.OneIn(3) ? input_.Below(media->size() / 16 + 1) * 16 : input_.AnyOf(specimen_.ids);
    return input_.OneIn(4) ? input_.Twist(offset) : offset;
  }

  Range AnySlot() {
    const auto& of_a_type =
        *std::next(specimen_.slots.begin(), input_.Below(specimen_.slots.size()));
    return input_.AnyOf(of_a_type.second);
  }

  uint64_t Entry(ChunkIndex chunk) {
    const uint64_t at = TableOffsetOf(geometry_, chunk % geometry_.chunk_count());
    const ChunkEntry old(Load<TableEntry>(at).packed);
    switch (input_.Below(6)) {
      case 0:
        return ChunkEntry::Run(input_.AnyOf(kSlotSizes), input_.Below(40), input_.Below(8))
            .packed();
      case 1:
        return ChunkEntry::Run(old.slot_bytes(), old.used() + input_.Below(5) - 2,
                               old.live() + input_.Below(5) - 2)
            .packed();
      case 2:
        return ChunkEntry::Extent(input_.Below(3), input_.Below(5)).packed();
      case 3:
        return ChunkEntry::DeadExtent(input_.Below(3), input_.Below(5)).packed();
      case 4:
        return (input_.OneIn(2) ? ChunkEntry::Unknown() : ChunkEntry()).packed();
      default:
        return input_.Twist(old.packed());
    }
  }

  void ForgeSuperblock() {
    auto block = Load<Superblock>(0);
    input_.TwistField(MutableBytesOf(block).subspan(8, 88));
    block.checksum = SuperblockChecksum(block);
    WriteBothCopies(0, BytesOf(block));
  }

  template <typename State>
  void ForgeState(uint64_t offset, absl::FunctionRef<void(State&)> change) {
    auto page = Load<State>(offset);
    change(page);
    page.frame.checksum = sums_.Sum(offset, BytesOf(page).subspan(sizeof page.frame.checksum));
    WriteBothCopies(offset, BytesOf(page));
    WriteBothCopies(offset + kPageBytes, BytesOf(page));
  }

  void ForgeTableEntry() {
    const ChunkIndex chunk = input_.Below(geometry_.chunk_count());
    const uint64_t packed = Entry(chunk);
    const TableEntry entry{packed, sums_.TableCheck(chunk, packed)};
    WriteBothCopies(TableOffsetOf(geometry_, chunk), BytesOf(entry));
  }

  // Parity follows, or a repair would put the old bytes back.
  void ForgeSlot(Range slot, absl::FunctionRef<void(SlotHeader&, MutableBytes)> change) {
    std::vector<std::byte> bytes(slot.length);
    std::vector<std::byte> parity(slot.length);
    if (!media->Read(slot.offset, bytes) || !media->Read(geometry_.ParityOf(slot.offset), parity)) {
      return;
    }
    const auto add_to_parity = [&] {
      std::ranges::transform(parity, bytes, parity.begin(), std::bit_xor());
    };
    add_to_parity();
    auto header = LoadAs<SlotHeader>(bytes.data());
    change(header, MutableBytes(bytes).subspan(sizeof header));
    sums_.SealSlot(slot.offset, bytes, header.state, header.type, header.size);
    add_to_parity();
    media->Scribble(slot.offset, bytes);
    media->Scribble(geometry_.ParityOf(slot.offset), parity);
  }

  // A cell's link, key size or key; or a piece id of a record. Links to real objects make cycles
  // and shared children.
  void ForgeLink(uint32_t type, MutableBytes body) {
    uint64_t at = sizeof(kv::RecordHeader) + Key(0).size() + input_.Below(3) * sizeof(ObjectId);
    if (type == kv::kNodeType) {
      const uint64_t count = std::clamp<uint64_t>(LoadAs<kv::NodeHeader>(body.data()).count, 1, 16);
      at = LoadAs<uint16_t>(&body[sizeof(kv::NodeHeader) + input_.Below(count) * sizeof(uint16_t)]);
      at += input_.AnyOf(std::array<uint64_t, 5>{0, 0, 0, 8, 8 + Key(0).size()});
    }
    if (at + sizeof(uint64_t) > body.size()) return;
    if (input_.OneIn(3)) return input_.TwistField(body.subspan(at, sizeof(uint64_t)));
    const uint64_t offset = Offset();
    StoreAs(&body[at], offset | input_.Below(4));
  }

  void AddEntry(std::vector<std::byte>& body) {
    const auto kind = static_cast<LogEntry::Kind>(1 + input_.Below(3));
    const uint64_t length =
        kind == LogEntry::Kind::kBytes || input_.OneIn(16) ? 8 * input_.Below(40) : 8;
    const uint64_t target =
        kind == LogEntry::Kind::kBytes ? Offset() : input_.Below(kAnchorCount + 2);
    const uint64_t word = kind == LogEntry::Kind::kChunk ? Entry(target) : Offset();
    body.resize(body.size() + LogEntry::kHeaderBytes + length);
    const MutableBytes payload =
        EntryWriter(MutableBytes(body).last(LogEntry::kHeaderBytes + length).data())
            .Add(kind, target, length);
    if (length > 0) StoreAs(payload.data(), word);
  }

  // Puts `entries` in the heap, and returns a body that names them.
  std::vector<std::byte> Overflow(Bytes entries) {
    std::vector<std::byte> body;
    do {
      OverflowPiece piece{.length = static_cast<uint32_t>(entries.size())};
      for (ChunkIndex& chunk : piece.chunks) {
        chunk = input_.Below(geometry_.chunk_count());
        media->Scribble(geometry_.ChunkRange(chunk).offset, entries);
      }
      if (input_.OneIn(4)) input_.TwistField(MutableBytesOf(piece));
      piece.checksum =
          sums_.Sum(piece.chunks[0], entries.first(std::min<size_t>(piece.length, entries.size())));
      body.insert(body.end(), BytesOf(piece).begin(), BytesOf(piece).end());
    } while (input_.OneIn(8));
    return body;
  }

  // The checksum covers whatever the header claims, if that fits in the log.
  void WriteRecord(uint32_t position, LogHeader header, Bytes body) {
    const uint64_t offset = kLogOffset + position;
    if (offset + sizeof header + body.size() > geometry_.log().end()) return;
    WriteBothCopies(offset, BytesOf(header));
    WriteBothCopies(offset + sizeof header, body);
    const Range claimed = geometry_.log().Intersect({offset, sizeof header + header.body_bytes});
    std::vector<std::byte> record(claimed.length);
    PGL_CHECK(media->Read(offset, record));
    header.checksum = sums_.Sum(offset, Bytes(record).subspan(sizeof header.checksum));
    WriteBothCopies(offset, BytesOf(header.checksum));
  }

  const Specimen& specimen_ = TheSpecimen();
  const Geometry& geometry_ = specimen_.geometry;
  FuzzInput& input_;
  const Checksums sums_;
};

}  // namespace

Specimen::Specimen()
    : layout(SmallLayout({22, 9}, 6)),
      geometry(Must(Geometry::Make(layout.rows, layout.log_bytes, layout.zone_chunks))) {
  const auto live = NewMedia(layout);
  const auto store = OpenStore(*live, [] { return kCreatedMillis; });
  const auto put = [&](uint64_t number, uint64_t size) {
    OwnedBatch work;
    work.Add(Operation::Kind::kPut, Key(number), std::string(size, 'v')).ttl_millis =
        number % 5 == 0 ? 10 * number : 0;
    work.RunOn(*store);
    PGL_CHECK(work.batch.results[0].status.ok());
  };
  for (uint64_t i = 0; i < kKeys; ++i) put(i * 7 % kKeys, i == 3 ? 20'000 : 20);
  for (uint64_t i = 0; i < kKeys; i += 11) PGL_CHECK(store->Delete(Key(i)).ok());
  {
    Transaction transaction(store->pool());
    extent = Must(transaction.Allocate(40'000, 1)).id;
    PGL_CHECK(transaction.Commit().ok());
  }
  Engine& engine = EngineOf(store->pool());
  for (const auto& [offset, object] : Must(CheckNow(store->pool())).objects) {
    ids.push_back(offset);
    const ChunkEntry entry = engine.volume.chunks.Get(*geometry.ChunkAt(offset));
    slots[object.type].push_back(
        {offset, entry.is_run() ? entry.slot_bytes() : ExtentShape::kSlotBytes});
  }
  checkpointed = live->CrashImage(Survival());
  for (const uint64_t number : {0, 1, 2, 3}) put(number, 50);
  records = ScanLog(engine.volume, engine.journal).records;
  logged = live->CrashImage(Survival());
}

const Specimen& TheSpecimen() {
  static const Specimen kSpecimen;
  return kSpecimen;
}

std::unique_ptr<SimulatedMedia> ForgeMetadata(FuzzInput& input) {
  Forger forger(input.OneIn(3) ? *TheSpecimen().logged : *TheSpecimen().checkpointed, input);
  for (uint64_t left = 1 + input.Below(kMaxForgeries); left > 0; --left) forger.AnyMetadata();
  return std::move(forger.media);
}

std::unique_ptr<SimulatedMedia> ForgeLog(FuzzInput& input) {
  Forger forger(*TheSpecimen().checkpointed, input);
  forger.WholeLog();
  return std::move(forger.media);
}

std::unique_ptr<SimulatedMedia> ForgeStore(FuzzInput& input) {
  Forger forger(*TheSpecimen().checkpointed, input);
  for (uint64_t left = 1 + input.Below(kMaxForgeries); left > 0; --left) forger.AnyOfTheStore();
  return std::move(forger.media);
}

}  // namespace pangolin::test
