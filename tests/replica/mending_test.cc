// A key that is beyond parity comes back from another copy, whichever call meets it.
#include <future>

#include <pangolin/backup.h>

#include "engine/kv/schema.h"
#include "engine/kv/store_impl.h"
#include "tests/replica/copies.h"

namespace pangolin::test {
namespace {

class ReplicaMending : public testing::TestWithParam<size_t> {
 protected:
  void SetUp() override {
    primary_.Lead(1);
    version_ = Must(primary_.store->Put("lost", value_));
    follower_.CatchUpWith(primary_);
    Ruin(kv::kRecordType);
    ASSERT_TRUE(absl::IsDataLoss(primary_.store->Get("lost").status()));
    primary_.source = &follower_;
  }

  void Ruin(uint32_t type) {
    RuinIf([&](ObjectView object) { return object.type == type; });
  }

  void RuinIf(absl::FunctionRef<bool(ObjectView)> is_target) {
    Pool& pool = primary_.store->pool();
    uint64_t at = 0;
    EXPECT_OK(pool.ForEachObject([&](ObjectId id, ObjectView object) {
      if (is_target(object)) at = static_cast<uint64_t>(id);
      return absl::OkStatus();
    }));
    ASSERT_NE(at, 0);
    EXPECT_OK(EngineOf(pool).journal.Checkpoint());
    const std::string noise = RandomBytes(random_, 32);
    primary_.media->Scribble(at + 16, AsBytes(noise));
    HarmPage(*primary_.media, EngineOf(pool).volume.geometry.ParityOf(RoundDown(at, kPageBytes)),
             Harm::kRandomBytes, random_);
  }

  void ExpectMended() {
    EXPECT_EQ(primary_.replica->head(), follower_.replica->head());
    EXPECT_EQ(primary_.All(), follower_.All());
  }

  std::mt19937_64 random_{Seed()};
  const std::string value_ = RandomBytes(random_, GetParam());
  uint64_t version_ = 0;
  Copy primary_;
  Copy follower_;
};

INSTANTIATE_TEST_SUITE_P(Sizes, ReplicaMending, testing::Values(100, 200'000));

TEST_P(ReplicaMending, ByAGet) {
  EXPECT_EQ(Must(primary_.store->Get("lost")), value_);
  ExpectMended();
}

TEST_P(ReplicaMending, ByAScan) {
  ScanCursor cursor;
  EXPECT_THAT(Must(primary_.store->TryScan(cursor, 10, kMiB)), testing::IsEmpty());
  ASSERT_TRUE(cursor.pending);
  EXPECT_EQ(Must(primary_.store->Scan(cursor, 10, kMiB)).at(0).value, value_);
  ExpectMended();
}

TEST_P(ReplicaMending, ByABackup) {
  const auto backup = Must(Backup::Start(*primary_.store));
  while (!backup->progress().done) Must(backup->Next());
  EXPECT_EQ(backup->progress().keys_lost, 0);
  EXPECT_EQ(backup->progress().keys_copied, 1);
  ExpectMended();
}

TEST_P(ReplicaMending, ABackupFailsRatherThanLeaveOutWhatAnAbsentCopyMayHave) {
  primary_.source = nullptr;
  primary_.without_source = absl::UnavailableError("the other copy is away");
  const auto backup = Must(Backup::Start(*primary_.store));
  absl::Status status;
  while (status.ok() && !backup->progress().done) status = backup->Next().status();
  EXPECT_CODE(status, kUnavailable);
}

TEST_P(ReplicaMending, ByAWriteThatPassesALargeOne) {
  OwnedBatch small;
  small.batch.atomic = true;
  small.Add(Kind::kGet, "lost");
  small.Add(Kind::kPut, "small", "1");
  OwnedBatch large;
  large.batch.atomic = true;
  for (const char* key : {"1", "2", "3"}) large.Add(Kind::kPut, key, RandomBytes(random_, 70'000));
  std::future<void> passing;
  const kv::Feed& feed = primary_.store->impl().history.feed();
  large.batch.abandoned = [&] {
    if (!passing.valid() && feed.next() != primary_.replica->head().number) {
      passing = std::async(std::launch::async, [&] { small.RunOn(*primary_.store); });
    }
    if (passing.valid()) passing.wait_for(std::chrono::milliseconds(50));  // for its next step
    return false;
  };
  large.RunOn(*primary_.store);
  passing.get();
  ASSERT_OK(small.batch.status);
  primary_.Open();  // so that the entries come from the pool
  follower_.CatchUpWith(primary_);
  ExpectMended();
}

TEST_P(ReplicaMending, ByTheConditionOfAWrite) {
  OwnedBatch work;
  work.Add(Kind::kPut, "lost", "next").expected_version = version_;
  work.RunOn(*primary_.store);
  EXPECT_OK(work.batch.results[0].status);
  follower_.CatchUpWith(primary_);
  ExpectMended();
}

TEST_P(ReplicaMending, DamageToTheIndexIsNeverCalledALoss) {
  ASSERT_OK(primary_.replica->Mend("lost"));
  ScrubAll(*primary_.store);
  Ruin(kv::kNodeType);
  primary_.Open();
  primary_.Lead(2);
  ScanCursor scanned;
  ScanCursor counted;
  ScanCursor deleted{{.prefix = "none"}};
  uint64_t count = 0;
  Store& store = *primary_.store;
  for (const absl::Status& status :
       {store.Get("lost").status(), store.Get("absent").status(), store.Put("new", "1").status(),
        store.Scan(scanned, 10, kMiB).status(), store.CountSome(counted, count),
        store.DeleteSome(deleted, count)}) {
    EXPECT_TRUE(status.ok() || absl::IsUnavailable(status)) << status;
  }
}

TEST_P(ReplicaMending, OnlyTheMenderMayCallAKeyLost) {
  struct : kv::KeyMender {
    absl::Status Mend(std::string_view /*key*/, const absl::Status& /*loss*/,
                      bool /*has_lock*/) override {
      return {};
    }
  } in_vain;
  Store& store = *primary_.store;
  store.impl().committed.SetMender(&in_vain);
  EXPECT_CODE(store.Get("lost"), kUnavailable);
  ScanCursor cursor;
  EXPECT_CODE(store.Scan(cursor, 10, kMiB), kUnavailable);
  OwnedBatch work;
  work.Add(Kind::kPut, "lost", "next").expected_version = version_;
  work.RunOn(store);
  EXPECT_CODE(work.batch.results[0].status, kUnavailable);
  store.impl().committed.SetMender(nullptr);
}

TEST_P(ReplicaMending, AMemberKeepsItsPlaceThoughTheRingHasLostIt) {
  ASSERT_OK(primary_.replica->Mend("lost"));
  ScrubAll(*primary_.store);
  ASSERT_OK(primary_.store->Put("had", "1"));
  follower_.CatchUpWith(primary_);
  ASSERT_OK(primary_.store->Put("lacked", "2"));
  const uint64_t last = follower_.replica->head().number - 1;
  RuinIf([&](ObjectView object) {
    return object.type == kv::kBlockType &&
           LoadAs<kv::BlockHeader>(object.bytes.data()).number == last;
  });
  follower_.CatchUpWith(primary_);
  EXPECT_EQ(Must(follower_.store->Get("lacked")), "2");
}

TEST_P(ReplicaMending, AndSoDoesTheNoteFromMemory) {
  ASSERT_OK(primary_.replica->Mend("lost"));
  ASSERT_OK(primary_.replica->SaveNote("badge"));
  ScrubAll(*primary_.store);
  Ruin(kv::kMemberType);
  ScrubAll(*primary_.store);
  primary_.Open();
  EXPECT_EQ(Must(Replica::NoteOf(*primary_.store)), "badge");
  ExpectMended();
}

}  // namespace
}  // namespace pangolin::test
