// A scrub finds objects that are each sound and contradict each other, and raises no false alarm.
#include <atomic>
#include <thread>

#include "tests/engine/damaged_store.h"

namespace pangolin::test {
namespace {

class AuditTest : public DamagedStore {
 protected:
  void EditLeaf(int number, absl::FunctionRef<void(kv::NodeEditor&, size_t)> change) {
    const kv::Path path = PathTo(number);
    const kv::Path::Turn leaf = path.turns[path.depth - 1];
    Forge([&](Transaction& transaction) {
      kv::NodeEditor node =
          *kv::NodeEditor::Parse(kv::kNodeType, Must(transaction.Open(leaf.node)));
      change(node, leaf.index);
    });
  }
  void AddToAnchor(size_t index, int64_t change) {
    Forge([&](Transaction& some) { some.SetAnchor(index, some.anchor(index) + change); });
  }

  void ExpectMended() {
    EXPECT_GT(ScrubAll(*store_).repaired, 0);
    EXPECT_EQ(store_->pool().ListEvents(1).at(0).region, Region::kIndex);
    EXPECT_OK(model_.Matches(Must(CheckNow(*store_)), kFrozenMillis));
    EXPECT_EQ(status().health, Health::kOk) << status().health_detail;
    EXPECT_EQ(ScrubAll(*store_).repaired, 0);
  }

  void ExpectToldUntilAccepted(const char* cause, const std::string& key_in_doubt) {
    for (int round = 0; round < 2; ++round) {
      EXPECT_GT(ScrubAll(*store_).unrepairable, 0);
      Reopen();
      EXPECT_EQ(status().health, Health::kDataLoss);
      EXPECT_THAT(status().health_detail, testing::HasSubstr(cause));
      EXPECT_CODE(store_->Get(key_in_doubt), kDataLoss);
    }
    const auto other = NewMedia(SmallLayout({48}, 8));
    EXPECT_GT(Must(Store::Salvage(store_->pool(), *OpenFrozen(*other))).objects_lost, 0);
    ASSERT_OK(store_->AcceptLoss());
    EXPECT_EQ(Must(store_->Get(key_in_doubt)), std::nullopt);
    EXPECT_OK(IsWhole(*store_, model_));
  }
};

// A copy of a pool in use may have a chunk table that is older or newer than its slots.
TEST_F(AuditTest, ARunWhoseCountIsWrong) {
  const auto miscount = [&](int change) {
    Engine& engine = EngineOf(store_->pool());
    const auto offset = static_cast<uint64_t>(RecordOf(0));
    const ChunkIndex chunk = engine.volume.geometry.ZoneAt(offset).ChunkOf(offset);
    const ChunkEntry run = engine.volume.chunks.Get(chunk);
    const int live = std::max(static_cast<int>(run.live()) + change, 0);
    engine.volume.chunks.Set(chunk, ChunkEntry::Run(run.slot_bytes(), run.used(), live));
    engine.heap.NoteUnscanned(chunk);
  };
  for (const int change : {1, -1}) {
    miscount(change);
    EXPECT_EQ(ScrubAll(*store_).repaired, 1);
    EXPECT_EQ(store_->pool().ListEvents(1).at(0).region, Region::kAllocator);
    EXPECT_OK(IsWhole(*store_, model_));
  }
  // With no scrub first, a run that seems empty is not handed out, and a delete finds the fault.
  miscount(-kKeys);
  ASSERT_OK(EngineOf(store_->pool()).Reclaim());
  EXPECT_OK(ServesAll(*store_, model_));
  miscount(-kKeys);
  EXPECT_TRUE(Run(Kind::kDelete, Key(0)).ok() || Run(Kind::kDelete, Key(0)).ok());
  EXPECT_OK(IsWhole(*store_, model_));
}

TEST_F(AuditTest, KeysOutOfOrder) {
  EditLeaf(700, [](kv::NodeEditor& leaf, size_t /*index*/) {
    const std::string key(leaf.key(0));
    const kv::Link link = leaf.link(0);
    leaf.Erase(0);
    ASSERT_TRUE(leaf.Insert(leaf.count(), {key, link}));
  });
  ExpectMended();
}

TEST_F(AuditTest, ANodeOutOfItsBoundsEvenIfTheCacheHasTheRightOne) {
  for (const int level : {0, 1}) {
    ASSERT_THAT(LostNumbers(), testing::IsEmpty());
    Overwrite(NodeAbove(100, level), BytesIn(NodeAbove(900, level)));
    ExpectMended();
  }
}

TEST_F(AuditTest, ARecordWithNoLink) {
  EditLeaf(700, [](kv::NodeEditor& leaf, size_t index) { leaf.Erase(index); });
  ExpectMended();
}

TEST_F(AuditTest, ALinkToAnotherKeysRecordOrWithWrongBits) {
  const kv::Link other = PathTo(101).found;
  EditLeaf(701, [&](kv::NodeEditor& leaf, size_t index) { leaf.SetLink(index, other); });
  EXPECT_CODE(store_->Delete(Key(701)), kDataLoss) << "its record would outlast the delete";
  ExpectMended();
  for (const int number : {700, 606}) {
    EditLeaf(number, [](kv::NodeEditor& leaf, size_t index) {
      leaf.SetLink(index, kv::Link(leaf.link(index).id()));
    });
    ExpectMended();
  }
}

TEST_F(AuditTest, AnOldLeafBringsBackNothing) {
  const ObjectId leaf = NodeAbove(701, 0);
  const std::string old = BytesIn(leaf);
  ASSERT_OK(Run(Kind::kDelete, Key(701)));
  ASSERT_OK(Run(Kind::kPut, Key(702), 500));
  ASSERT_OK(Run(Kind::kPut, Key(703), 100));
  Overwrite(leaf, old);
  ExpectMended();
}

TEST_F(AuditTest, ObjectsThatNobodyNames) {
  Plant(kv::kNodeType, BytesIn(NodeAbove(700, 0)));
  ExpectMended();
  Plant(kv::kNodeType, BytesIn(NodeAbove(700, 1)));
  ExpectMended();
  const std::string record = BytesIn(RecordOf(606));
  Plant(kv::kPieceType, BytesIn(kv::RecordView::Parse(AsBytes(record))->piece(0)));
  ExpectMended();
  ASSERT_OK(Run(Kind::kPut, Key(606), 50'000));
  Plant(kv::kRecordType, record);
  ExpectMended();
}

TEST_F(AuditTest, AnExpiryIndexThatIsLostOrWrong) {
  const auto node_at = [&](int depth) {
    kv::Path path;
    EXPECT_OK(kv::Read(store_->impl().committed, [&](kv::Reader& reader) {
      return reader.Descend("", path, kv::kExpiryTree);
    }));
    return path.turns[depth].node;
  };
  const auto edit = [&](absl::FunctionRef<void(kv::NodeEditor&)> change) {
    const ObjectId id = node_at(1);
    Forge([&](Transaction& transaction) {
      kv::NodeEditor leaf = *kv::NodeEditor::Parse(kv::kExpiryNodeType, Must(transaction.Open(id)));
      change(leaf);
    });
  };
  for (int fault = 0; fault < 4; ++fault) {
    if (fault < 2) Ruin(node_at(fault));
    if (fault == 2) edit([](kv::NodeEditor& leaf) { leaf.Erase(3); });
    if (fault == 3) edit([](kv::NodeEditor& leaf) { leaf.SetLink(3, leaf.link(4)); });
    Reopen();
    EXPECT_OK(Run(Kind::kPut, Key(5 * fault), 10, 600)) << "no write depends on it";
    ExpectMended();
    EXPECT_EQ(Must(store_->ReapExpired()), 0);
    EXPECT_EQ(store_->pool().anchor(kv::kExpiryAnchor) & kv::kCompleteFlag, 1);
    EXPECT_OK(IsWhole(*store_, model_));
  }
}

TEST_F(AuditTest, AWrongCountOfExpiringKeys) {
  AddToAnchor(kv::kExpiringCountAnchor, 3);
  ExpectMended();
}

TEST_F(AuditTest, TheRecordOfADeletedKeyIsNotBroughtBack) {
  const std::string record = BytesIn(RecordOf(701));
  ASSERT_OK(Run(Kind::kDelete, Key(701)));
  Plant(kv::kRecordType, record);
  ScrubAll(*store_);
  EXPECT_THAT(LostNumbers(), testing::ElementsAre(701));
  ExpectToldUntilAccepted("accept the loss", Key(701));
}

TEST_F(AuditTest, AValueWithAMissingPiece) {
  const std::string record = BytesIn(RecordOf(606));
  const ObjectId piece = kv::RecordView::Parse(AsBytes(record))->piece(1);
  Forge([&](Transaction& transaction) { ASSERT_OK(transaction.Free(piece)); });
  ScrubAll(*store_);
  EXPECT_THAT(LostNumbers(), testing::ElementsAre(606));
  model_.entries.erase(Key(606));
  ExpectToldUntilAccepted("accept the loss", Key(606));
}

TEST_F(AuditTest, ACountThatIsOffOrAVersionFromTheFutureMeansATornCopy) {
  AddToAnchor(kv::kKeyCountAnchor, 1);
  ExpectToldUntilAccepted("not all of one moment", "any key");
  AddToAnchor(kv::kKeyCountAnchor, -1);
  ExpectToldUntilAccepted("not all of one moment", "any key");
  AddToAnchor(kv::kVersionAnchor, -5);
  ExpectToldUntilAccepted("not all of one moment", "any key");
  EXPECT_OK(Run(Kind::kPut, "next"));
}

TEST_F(AuditTest, ACopyTakenDuringWritesIsWholeOrSaysThatItIsNot) {
  for (int round = 0; round < (kSanitized ? 2 : 10); ++round) {
    const std::unique_ptr<SimulatedMedia> copy = media_->KillImage();
    std::vector<std::byte> block(kChunkBytes);
    for (uint64_t at = 0; at < media_->size(); at += block.size()) {
      ASSERT_TRUE(media_->Read(at, block));
      copy->Scribble(at, block);
      ASSERT_OK(Run(Kind::kPut, absl::StrCat(Key(random_() % kKeys), "new"), 100));
    }
    auto pool = Pool::Impl::Open(*copy, {});
    if (!pool.ok()) continue;
    const auto store = Must(Store::Open(
        *std::move(pool), {.clock = [] { return kFrozenMillis; }, .reap_in_background = false}));
    ScrubAll(*store);
    for (const auto& [key, entry] : model_.entries) {
      if (key.ends_with("new")) continue;
      const absl::StatusOr<std::optional<std::string>> value = store->Get(key);
      ASSERT_TRUE(value.ok() ? *value == entry.value
                             : store->pool().GetStatus().health == Health::kDataLoss);
    }
    ASSERT_OK(store->AcceptLoss());
    for (const std::string& key : Must(store->ListLostKeys(10'000)).keys) {
      ASSERT_OK(store->Delete(key));
    }
    EXPECT_OK(ReadAll(*store));
  }
}

TEST_F(AuditTest, TheBackgroundScrubberIsFollowedByAnAudit) {
  EditLeaf(700, [](kv::NodeEditor& leaf, size_t index) { leaf.Erase(index); });
  Reopen(true, {.scrub_interval = std::chrono::milliseconds(100)});
  EXPECT_TRUE(Eventually([&] { return store_->Get(Key(700)).value_or(std::nullopt).has_value(); }));
}

TEST_F(AuditTest, WritesBetweenItsSlicesOrBesideThemRaiseNoAlarm) {
  const auto write = [&] {
    OwnedBatch work;
    model_.FillRandomBatch(random_, {.keys = 600, .max_value_bytes = 80'000, .max_operations = 6},
                           work);
    work.RunOn(*store_);
    EXPECT_OK(model_.Follow(work.batch, kFrozenMillis));
    return true;
  };
  EXPECT_OK(Audit(write));
  std::atomic<bool> done = false;
  std::thread writer([&] {
    while (!done) write();
  });
  for (int i = 0; i < (kSanitized ? 2 : 8); ++i) EXPECT_OK(Audit([] { return true; }));
  done = true;
  writer.join();
  EXPECT_THAT(store_->pool().ListEvents(1), testing::IsEmpty());
  EXPECT_OK(IsWhole(*store_, model_));
}

}  // namespace
}  // namespace pangolin::test
