// Writes that share a commit: what one's fate means for the others.
#include <absl/strings/str_cat.h>

#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;

class GroupTest : public testing::Test {
 protected:
  void RunTogether(std::initializer_list<OwnedBatch*> works) {
    std::vector<Batch*> batches;
    for (OwnedBatch* work : works) batches.push_back(&work->batch);
    store_->Execute(batches);
  }

  std::unique_ptr<SimulatedMedia> media_ =
      NewMedia(SmallLayout({200}, 10), SimulatedMedia::Model::kFile);
  std::unique_ptr<Store> store_ = OpenFrozen(*media_);
};

TEST_F(GroupTest, AFailedSyncGivesEveryStepTheSameUnknownOutcome) {
  const uint64_t version = Must(store_->Put("a", "1"));
  OwnedBatch removal;
  removal.Add(Kind::kDelete, "a");
  OwnedBatch passes;  // only thanks to the delete
  passes.batch.atomic = true;
  passes.Add(Kind::kCheck, "a").expected_version = 0;
  passes.Add(Kind::kPut, "b", "written");
  OwnedBatch rest;
  rest.Add(Kind::kPut, "a", "2").expected_version = version;  // fails only because of it
  rest.Add(Kind::kGet, "a");
  media_->FailFencesAfter(0);
  RunTogether({&removal, &passes, &rest});
  EXPECT_CODE(passes.batch.status, kUnavailable);
  for (const OwnedBatch* work : {&removal, &passes, &rest}) {
    for (const Result& result : work->batch.results) EXPECT_CODE(result.status, kUnavailable);
  }

  passes.RunOn(*store_);
  EXPECT_CODE(passes.batch.status, kUnavailable);
  EXPECT_EQ(Must(store_->Get("a")), "1");
}

TEST_F(GroupTest, AnAbandonedCallWritesNothingAndCostsTheOthersNothing) {
  for (const size_t value_bytes : {10, 300'000}) {
    for (int patience = 0;; ++patience) {
      ASSERT_OK(store_->Put("dead", "old"));
      OwnedBatch before;
      before.Add(Kind::kPut, "before", absl::StrCat(patience));
      OwnedBatch dead;
      dead.Add(Kind::kPut, "dead", std::string(value_bytes, 'v'));
      int asked = 0;
      dead.batch.abandoned = [&] { return asked++ >= patience; };
      OwnedBatch after;
      after.Add(Kind::kGet, "dead");
      after.Add(Kind::kPut, "after", absl::StrCat(patience));
      RunTogether({&before, &dead, &after});

      const RawStore found = Must(CheckNow(*store_));
      EXPECT_EQ(found.at("before").version, before.batch.results[0].version);
      EXPECT_EQ(found.at("after").version, after.batch.results[1].version);
      EXPECT_TRUE(after.batch.results[0].value == found.at("dead").value);
      if (asked <= patience) {
        EXPECT_GE(patience, 2) << "it is asked before the run and before the commit";
        EXPECT_EQ(found.at("dead").value.size(), value_bytes);
        break;
      }
      EXPECT_CODE(dead.batch.results[0].status, kCancelled);
      EXPECT_EQ(found.at("dead").value, "old");
    }
  }
}

TEST_F(GroupTest, AnAbandonedReadIsNotRun) {
  ASSERT_OK(store_->Put("a", "1"));
  OwnedBatch read;
  read.Add(Kind::kGet, "a");
  read.batch.abandoned = [] { return true; };
  read.RunOn(*store_);
  EXPECT_CODE(read.batch.results[0].status, kCancelled);
}

TEST_F(GroupTest, ATransactionPastTheMemoryBoundIsRefusedAlone) {
  store_.reset();
  store_ = Must(
      Store::Open(OpenPool(*media_), {.reap_in_background = false, .max_transaction_bytes = kMiB}));
  OwnedBatch large;
  for (int i = 0; i < 200; ++i) large.Add(Kind::kPut, absl::StrCat(i), std::string(8000, 'v'));
  large.batch.atomic = true;
  OwnedBatch small;
  small.Add(Kind::kPut, "small");
  RunTogether({&small, &large, &small});
  EXPECT_CODE(large.batch.status, kResourceExhausted);
  EXPECT_NE(large.batch.status.message().find("memory"), std::string::npos);
  EXPECT_EQ(Must(CheckNow(*store_)).size(), 1);

  large.batch.atomic = false;
  large.RunOn(*store_);
  EXPECT_EQ(Must(CheckNow(*store_)).size(), 201);

  // A delete keeps no copy of its record.
  large.batch.atomic = true;
  for (Operation& operation : large.batch.operations) operation.kind = Kind::kDelete;
  large.RunOn(*store_);
  EXPECT_OK(large.batch.status);
}

}  // namespace
}  // namespace pangolin::test
