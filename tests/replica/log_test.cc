// A replica's log and keys agree with the primary's, through rewinds, copies and power cuts.
#include <future>

#include "engine/kv/store_impl.h"
#include "tests/replica/copies.h"

namespace pangolin::test {
namespace {

using Model = SimulatedMedia::Model;
using testing::ElementsAre;

class ReplicaLog : public testing::TestWithParam<Model> {
 protected:
  // Calls `check` on what a power cut leaves at each fence of `work`. Returns how many there were.
  size_t CutPowerDuring(Copy& copy, absl::FunctionRef<void()> work,
                        absl::FunctionRef<void(Copy&)> check) {
    std::vector<std::unique_ptr<SimulatedMedia>> images;
    copy.media->SetObserver([&] { images.push_back(copy.media->CrashImage(random_())); });
    work();
    copy.media->SetObserver(nullptr);
    const size_t step = 1 + images.size() / (kSanitized ? 4 : 40);
    for (size_t index = random_() % step; index < images.size(); index += step) {
      Copy after(std::move(images[index]));
      check(after);
    }
    return images.size();
  }

  std::mt19937_64 random_{Seed()};
  Copy primary_{16 * kBand, GetParam()};
  Copy follower_{16 * kBand, GetParam()};
};

INSTANTIATE_TEST_SUITE_P(Media, ReplicaLog, testing::Values(Model::kPmem, Model::kFile));

TEST_P(ReplicaLog, GivesTheSameKeysAndTheSameWatch) {
  primary_.Lead(1);
  std::string position;
  for (int round = 0; round < (kSanitized ? 10 : 150); ++round) {
    position = PositionNow(*primary_.store);
    for (uint64_t left = 1 + random_() % 10; left > 0; --left) primary_.WriteSome(random_);
    if (round % 4 == 0) Must(primary_.store->ReapExpired());
    follower_.CatchUpWith(primary_);
    if (round % 16 == 0) follower_.Open();
    ASSERT_EQ(follower_.All(), primary_.All());
    ASSERT_EQ(Must(WatchedSince(*follower_.store, position)),
              Must(WatchedSince(*primary_.store, position)));
  }
  EXPECT_OK(CheckNow(*follower_.store));
}

TEST_P(ReplicaLog, APowerCutLeavesTheKeysOfTheLastEntry) {
  primary_.Lead(1);
  std::map<LogPosition, Records> states = {{primary_.replica->head(), {}}};
  for (int commits = 0; commits < 30; ++commits) {
    if (commits == 10) {
      ASSERT_OK(primary_.store->Put("large", RandomBytes(random_, 300'000)));
    } else {
      primary_.WriteSome(random_);
    }
    states[primary_.replica->head()] = primary_.All();
  }
  const size_t cuts = CutPowerDuring(
      follower_, [&] { follower_.CatchUpWith(primary_); },
      [&](Copy& after) {
        ASSERT_EQ(after.All(), states.at(after.replica->head()));
        after.CatchUpWith(primary_);
        ASSERT_EQ(after.All(), primary_.All());
      });
  EXPECT_GT(cuts, 3);
}

TEST_P(ReplicaLog, SmallEntriesShareACommit) {
  constexpr size_t kEntries = 40;
  primary_.Lead(1);
  for (size_t index = 0; index < kEntries; ++index)
    Must(primary_.store->Put(absl::StrCat(index), "v"));
  size_t fences = 0;
  follower_.media->SetObserver([&] { ++fences; });
  follower_.CatchUpWith(primary_);
  follower_.media->SetObserver(nullptr);
  EXPECT_LT(fences, kEntries);
}

TEST_P(ReplicaLog, ARewindNamesTheKeysOfItsTailAndLeavesNoTraceOfIt) {
  primary_.Lead(1);
  ASSERT_OK(primary_.store->Put("both", "1"));
  follower_.CatchUpWith(primary_);
  const LogPosition common = primary_.replica->head();
  const std::string position = PositionNow(*primary_.store);
  for (const char* key : {"both", "tail1", "tail2"}) ASSERT_OK(primary_.store->Put(key, "lost"));
  const LogPosition tail = primary_.replica->head();
  primary_.Follow();
  // The successor's first entry leaves out the numbers of that tail.
  follower_.Lead(2);
  OwnedBatch given_up;
  given_up.Add(Kind::kPut, "large", std::string(70'000, 'x'));
  std::future<absl::StatusOr<uint64_t>> passing;
  given_up.batch.abandoned = [&] {
    if (passing.valid()) return true;
    if (follower_.store->impl().history.feed().next() <= tail.number) return false;
    passing = std::async(std::launch::async, [&] { return follower_.store->Put("new", "2"); });
    passing.wait_for(std::chrono::milliseconds(100));  // until it is waiting for its turn
    return false;
  };
  given_up.RunOn(*follower_.store);
  EXPECT_CODE(given_up.batch.results[0].status, kCancelled);
  ASSERT_OK(passing.get());

  std::vector<ShippedEntry> none;
  EXPECT_CODE(follower_.replica->ReadLog(tail, SIZE_MAX, none), kNotFound);
  ASSERT_EQ(follower_.replica->LastUpTo(tail), common);
  std::vector<std::string> keys;
  CutPowerDuring(
      primary_, [&] { keys = Must(primary_.replica->Rewind(common)); },
      [&](Copy& after) {
        EXPECT_THAT(after.replica->head(), testing::AnyOf(tail, common, LogPosition()));
      });
  EXPECT_THAT(keys, ElementsAre("both", "tail1", "tail2"));
  primary_.CatchUpWith(follower_);
  for (const std::string& key : keys) {
    ASSERT_OK(primary_.replica->Merge(
        Must(follower_.replica->ReadPage({key, key + '\0'}, kMiB, true)), {}));
  }
  EXPECT_EQ(primary_.All(), follower_.All());
  EXPECT_THAT(Must(WatchedSince(*primary_.store, position)), ElementsAre("put new=2"));
  EXPECT_EQ(primary_.After(common).size(), 1);
}

TEST_P(ReplicaLog, ACopyInPlaceBesideWritesEndsEqual) {
  follower_.Lead(1);
  for (int commits = 0; commits < 60; ++commits) follower_.WriteSome(random_);
  const std::string stale = PositionNow(*follower_.store);
  follower_.Follow();
  primary_.Lead(2);
  for (int commits = 0; commits < 20; ++commits) primary_.WriteSome(random_, 600);
  ASSERT_OK(follower_.replica->Restart(primary_.replica->head()));
  const LogPosition start = follower_.replica->head();
  KeySpan rest;
  do {
    const RecordPage page = Must(primary_.replica->ReadPage(rest, 1000, true));
    for (int commits = 0; commits < 3; ++commits) primary_.WriteSome(random_);
    const std::vector<ShippedEntry> entries = primary_.After(follower_.replica->head());
    ASSERT_OK(follower_.replica->Append(entries));
    ASSERT_OK(follower_.replica->Merge(page, entries));
    rest.first = page.span.end;
  } while (!rest.first.empty());
  EXPECT_EQ(follower_.All(), primary_.All());
  EXPECT_EQ(follower_.After(start).size(), primary_.After(start).size());
  EXPECT_CODE(WatchedSince(*follower_.store, stale), kOutOfRange);
  EXPECT_OK(CheckNow(*follower_.store));
}

TEST_P(ReplicaLog, AWatchFromBeforeACopyIsRefused) {
  primary_.Lead(1);
  ASSERT_OK(primary_.store->Put("seen", "1"));
  follower_.CatchUpWith(primary_);
  const std::string position = PositionNow(*primary_.store);
  for (const char* key : {"missed1", "missed2"}) ASSERT_OK(primary_.store->Put(key, "2"));
  ASSERT_OK(follower_.replica->Restart(primary_.replica->head()));
  EXPECT_CODE(WatchedSince(*follower_.store, position), kOutOfRange);
}

TEST_P(ReplicaLog, EntriesWinOverAPageThatWasReadBeforeThem) {
  primary_.Lead(1);
  for (const char* key : {"changed", "deleted", "same"}) ASSERT_OK(primary_.store->Put(key, "1"));
  ASSERT_OK(follower_.replica->Restart(primary_.replica->head()));
  const RecordPage page = Must(primary_.replica->ReadPage({}, kMiB, true));
  for (const char* key : {"changed", "new"}) ASSERT_OK(primary_.store->Put(key, "2"));
  ASSERT_OK(primary_.store->Delete("deleted"));
  const std::vector<ShippedEntry> entries = primary_.After(follower_.replica->head());
  ASSERT_OK(follower_.replica->Append(entries));
  ASSERT_OK(follower_.replica->Merge(page, entries));
  EXPECT_EQ(follower_.All(), primary_.All());
}

TEST_P(ReplicaLog, NoEntryIsAppliedAfterOneThatDoesNotFit) {
  follower_.Lead(1);
  ASSERT_OK(follower_.store->Put("small", "1"));
  for (const size_t bytes : {20'000, 1000}) {
    while (follower_.store->Put(absl::StrCat("full", random_()), std::string(bytes, 'x')).ok()) {
    }
  }
  follower_.Follow();
  primary_.Lead(1);
  ASSERT_OK(primary_.store->Put("small", "1"));
  const LogPosition start = primary_.replica->head();
  ASSERT_OK(follower_.replica->Restart(start));
  for (int index = 0; index < 20; ++index) {
    ASSERT_OK(primary_.store->Put(absl::StrCat("wide", index), std::string(1000, 'x')));
  }
  ASSERT_OK(primary_.store->Delete("small"));  // which needs no room
  EXPECT_CODE(follower_.replica->Append(primary_.After(start)), kResourceExhausted);
  EXPECT_LT(follower_.replica->head(), primary_.replica->head());
  EXPECT_TRUE(follower_.All().contains("small"));
}

TEST_P(ReplicaLog, APoolOpenedAloneStaysAMemberUntilItIsWrittenTo) {
  primary_.Lead(1);
  OwnedBatch work;
  work.Add(Kind::kPut, "brief", "1").ttl_millis = 5;
  work.RunOn(*primary_.store);
  ASSERT_OK(primary_.replica->SaveNote("badge"));
  const LogPosition head = primary_.replica->head();
  for (const bool writes : {false, true}) {
    primary_.Close();
    auto alone = Must(Store::Open(
        OpenPool(*primary_.media),
        {.clock = [] { return 9000; }, .reap_in_background = false, .history_bytes = 0}));
    EXPECT_EQ(Must(alone->ReapExpired()), 0);
    if (writes) Must(alone->Put("own", "2"));
    alone.reset();
    primary_.Open();
    EXPECT_EQ(Must(Replica::NoteOf(*primary_.store)), "badge");
    EXPECT_EQ(primary_.replica->head() == head, !writes);
    EXPECT_EQ(primary_.replica->head().tag >= kFirstOwnTag, writes);
  }
}

}  // namespace
}  // namespace pangolin::test
