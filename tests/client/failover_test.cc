// A client with several addresses, while the primary moves, breaks off or is not there.
#include <algorithm>
#include <atomic>
#include <thread>

#include <gmock/gmock.h>

#include "tests/client/client_testing.h"
#include "tests/client/mock_cluster.h"

namespace pangolin::client {
namespace {

using namespace std::chrono_literals;
using test::MockCluster;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::SizeIs;

class FailoverTest : public testing::Test {
 protected:
  using Step = MockCluster::Step;

  void HandOver(const Step& step) { cluster_.SetPrimary((step.node + 1) % MockCluster::kNodes); }

  // The primary fails with no trailer, when node 0 gets this method.
  void BreakAt(const std::string& method) {
    hook_ = [this, method](const Step& step) {
      if (step.method != method || step.node != 0) return absl::OkStatus();
      HandOver(step);
      return absl::UnavailableError("deposed");
    };
  }

  std::string Scanned(const ScanOptions& options) {
    std::string keys;
    EXPECT_OK(client_->Scan(options, [&](const std::string& key, const Record&) {
      keys += key;
      return true;
    }));
    return keys;
  }

  MockCluster::Hook hook_;
  MockCluster cluster_{[this](const Step& step) { return hook_ ? hook_(step) : absl::OkStatus(); }};
  std::unique_ptr<Client> client_ = Connect(cluster_.List());
};

TEST_F(FailoverTest, ItGoesStraightToTheNodeThatAHintNames) {
  cluster_.SetPrimary(2);
  ASSERT_OK(client_->Put("k", "v"));
  const Step step = cluster_.Steps("Pipeline").at(0);
  EXPECT_EQ(step.node, 2);
  EXPECT_TRUE(step.direct);
  EXPECT_EQ(cluster_.Refusals(1), 0);
}

TEST_F(FailoverTest, OneAddressAsksForNothingAndResendsNothing) {
  const auto client = Connect(cluster_.address(1));
  ASSERT_OK(client->Put("passed on", "v"));
  EXPECT_FALSE(cluster_.Steps("Pipeline").at(0).direct);
  EXPECT_THAT(cluster_.Steps("Probe"), IsEmpty());
  cluster_.SetPrimary(std::nullopt);
  EXPECT_CODE(client->Put("refused", "v"), kUnavailable);
  EXPECT_EQ(cluster_.Refusals(1), 1);
}

TEST_F(FailoverTest, DeadAddressesAreSkipped) {
  cluster_.Kill(0);
  cluster_.Kill(1);
  cluster_.SetPrimary(2);
  EXPECT_OK(client_->Put("put", ""));
  EXPECT_OK(Connect(cluster_.List())->Txn({Operation::Put("txn", "")}));
  EXPECT_OK(Connect(cluster_.List())->DeleteRange({.prefix = "range"}));
  EXPECT_THAT(cluster_.Log(), ElementsAre("put", "txn", "range"));
}

TEST_F(FailoverTest, EveryKindOfCallOutlastsAHandoverJustBeforeIt) {
  size_t primary = 0;
  const auto after_handover = [&]() -> Client& {
    // So the call itself meets the old primary, and no probe.
    EXPECT_OK(client_->Get("k"));
    cluster_.SetPrimary(++primary % MockCluster::kNodes);
    return *client_;
  };
  EXPECT_EQ(test::Must(after_handover().Put("put", "12345")), 5);
  EXPECT_EQ(Found(after_handover().Get("get")).value, "get");
  EXPECT_EQ(test::Must(after_handover().Txn({Operation::Put("txn", "123")}))[0].record.version, 3);
  EXPECT_EQ(test::Must(after_handover().Count({})), 6);
  EXPECT_OK(after_handover().DeleteRange({.prefix = "range"}));
  EXPECT_OK(after_handover().Watch({.resume_after = "0"}, [](const WatchPage&) { return false; }));
  after_handover();
  EXPECT_EQ(Scanned({}), "abcdef");
  EXPECT_THAT(cluster_.Log(), ElementsAre("put", "txn", "range"));
  EXPECT_THAT(cluster_.Steps("Pipeline").back().sender, EndsWith(" 0"));
}

TEST_F(FailoverTest, WritesTakeEffectOnceAndInOrderThroughManyHandovers) {
  std::atomic<int> messages = 0;
  hook_ = [&](const Step& step) {
    if (step.method == "Pipeline" && ++messages % 4 == 0) HandOver(step);
    return absl::OkStatus();
  };
  client_ = Connect(cluster_.List(), {.max_pending_calls = 32});
  std::vector<PendingPut> puts(2000);
  std::vector<std::string> keys;
  // Large ones are still being written when their stream ends.
  const auto size = [](size_t i) { return i % 16 == 0 ? 700'000 : i; };
  for (size_t i = 0; i < puts.size(); ++i) {
    keys.push_back(std::to_string(i));
    client_->PutAsync(keys.back(), std::string(size(i), 'v'), puts[i].callback());
  }
  for (size_t i = 0; i < puts.size(); ++i) ASSERT_EQ(test::Must(puts[i].Wait()), size(i));
  EXPECT_EQ(cluster_.Log(), keys);
  EXPECT_GT(cluster_.Refusals(0), 5);
}

TEST_F(FailoverTest, TransactionsAndPutsOfManyThreadsEachTakeEffectOnce) {
  std::atomic<int> calls = 0;
  hook_ = [&](const Step& step) {
    if (step.method != "Probe" && ++calls % 20 == 0) HandOver(step);
    return absl::OkStatus();
  };
  std::vector<std::string> keys(800);
  {
    std::vector<std::jthread> threads;
    threads.reserve(4);
    for (size_t first = 0; first < 4; ++first) {
      threads.emplace_back([&, first] {
        for (size_t i = first; i < keys.size(); i += 4) {
          keys[i] = std::to_string(i);
          EXPECT_OK(first == 0 ? client_->Put(keys[i], "").status()
                               : client_->Txn({Operation::Put(keys[i], "")}).status());
        }
      });
    }
  }
  std::vector<std::string> log = cluster_.Log();
  std::ranges::sort(log);
  std::ranges::sort(keys);
  EXPECT_EQ(log, keys);
}

TEST_F(FailoverTest, APutInDoubtIsNotSentAgainAndTheNextTellsTheServer) {
  BreakAt("Pipeline");
  const absl::Status status = client_->Put("in doubt", "").status();
  EXPECT_CODE(status, kUnavailable);
  EXPECT_THAT(std::string(status.message()), HasSubstr("may or may not"));
  ASSERT_OK(client_->Put("next", ""));
  EXPECT_THAT(cluster_.Log(), ElementsAre("in doubt", "next"));
  EXPECT_THAT(cluster_.Steps("Pipeline").back().sender, EndsWith(" 1 0"));
}

TEST_F(FailoverTest, NorIsATransaction) {
  BreakAt("Txn");
  EXPECT_CODE(client_->Txn({Operation::Get("k"), Operation::Put("in doubt", "")}), kUnavailable);
  ASSERT_OK(client_->Put("next", ""));
  EXPECT_THAT(cluster_.Log(), ElementsAre("in doubt", "next"));
  EXPECT_THAT(cluster_.Steps("Pipeline").back().sender, EndsWith(" 0 1"));
}

TEST_F(FailoverTest, NorIsTheDeleteOfARange) {
  BreakAt("DeleteRange");
  EXPECT_CODE(client_->DeleteRange({.prefix = "in doubt"}), kUnavailable);
  EXPECT_THAT(cluster_.Log(), ElementsAre("in doubt"));
}

TEST_F(FailoverTest, ReadsAreSentAgainAfterAnyBreak) {
  const auto breaking_at = [&](const std::string& method) {
    BreakAt(method);
    cluster_.SetPrimary(0);
    return Connect(cluster_.List());
  };
  EXPECT_EQ(Found(breaking_at("Pipeline")->Get("k")).value, "k");
  EXPECT_OK(breaking_at("Txn")->Txn({Operation::Get("k")}));
  EXPECT_OK(breaking_at("Count")->Count({}));
  for (const char* method : {"Pipeline", "Txn", "Count"}) {
    EXPECT_THAT(cluster_.Steps(method), SizeIs(2)) << method;
  }
}

TEST_F(FailoverTest, AReadThatASoundPrimaryCannotServeFailsSoon) {
  hook_ = [](const Step& step) {
    return step.method == "Probe" ? absl::OkStatus() : absl::UnavailableError("unreadable page");
  };
  EXPECT_CODE(client_->Get("k"), kUnavailable);
  EXPECT_CODE(client_->Txn({Operation::Get("k")}), kUnavailable);
  EXPECT_CODE(client_->Count({}), kUnavailable);
  EXPECT_CODE(client_->Scan({}, [](auto, auto) { return true; }), kUnavailable);
  EXPECT_THAT(cluster_.Steps("Scan"), SizeIs(2));
}

TEST_F(FailoverTest, ARefusedTokenIsNoReasonToSearch) {
  hook_ = [](const Step&) { return absl::UnauthenticatedError("unknown token"); };
  EXPECT_CODE(client_->Put("k", ""), kUnauthenticated);
  EXPECT_CODE(client_->Count({}), kUnauthenticated);
  EXPECT_EQ(cluster_.Refusals(1), 0);
}

TEST_F(FailoverTest, AWriteAfterSilenceIsNotSentToANodeThatHasFailed) {
  ASSERT_OK(client_->Put("before", ""));
  hook_ = [](const Step& step) {
    return step.node == 0 ? absl::UnavailableError("closing") : absl::OkStatus();
  };
  std::this_thread::sleep_for(150ms);
  PendingPut put;
  client_->PutAsync("after", "", put.callback());
  while (cluster_.Refusals(1) == 0 && cluster_.Log().size() == 1) std::this_thread::sleep_for(1ms);
  cluster_.SetPrimary(1);
  EXPECT_OK(put.Wait());
  EXPECT_THAT(cluster_.Log(), ElementsAre("before", "after"));
}

TEST_F(FailoverTest, AnIdleClientOutlastsThePrimarysExit) {
  ASSERT_OK(client_->Put("before", ""));
  cluster_.SetPrimary(1);
  std::this_thread::sleep_for(300ms);
  cluster_.Kill(0);
  EXPECT_OK(client_->Put("after", ""));
  EXPECT_THAT(cluster_.Log(), ElementsAre("before", "after"));
}

TEST_F(FailoverTest, AScanGoesOnAfterItsLastKey) {
  hook_ = [this](const Step& step) {
    if (step.method == "Scan" && step.key != "end") HandOver(step);
    return absl::OkStatus();
  };
  EXPECT_EQ(Scanned({}), "abcdef");
  EXPECT_EQ(Scanned({.start_key = "b", .limit = 3}), "bcd");
  EXPECT_EQ(Scanned({.start_key = "b", .end_key = "f", .reverse = true}), "edcb");
  EXPECT_EQ(Scanned({.limit = 2, .reverse = true}), "fe");
}

TEST_F(FailoverTest, AScanOutlastsABreakAfterEachPage) {
  std::atomic<int> pages = 0;
  hook_ = [&](const Step& step) {
    return step.method == "Scan" && ++pages % 2 == 0 ? absl::UnavailableError("broken")
                                                     : absl::OkStatus();
  };
  EXPECT_EQ(Scanned({}), "abcdef");
}

TEST_F(FailoverTest, AWatchGoesOnFromItsPosition) {
  for (const char* key : {"a", "b", "c", "d"}) ASSERT_OK(client_->Put(key, ""));
  hook_ = [this](const Step& step) {
    if (step.method == "Watch") HandOver(step);
    return absl::OkStatus();
  };
  std::string keys;
  EXPECT_OK(client_->Watch({.resume_after = "0"}, [&](const WatchPage& page) {
    for (const Change& change : page.changes) keys += change.key;
    return page.position != "4";
  }));
  EXPECT_EQ(keys, "abcd");
}

TEST_F(FailoverTest, PingsDisturbNeitherASlowServerNorASlowVisitor) {
  hook_ = [](const Step& step) {
    if (step.key == "b") std::this_thread::sleep_for(4s);
    return absl::OkStatus();
  };
  EXPECT_OK(client_->Scan({}, [](const std::string& key, const Record&) {
    if (key == "a") std::this_thread::sleep_for(3500ms);
    return true;
  }));
  EXPECT_THAT(cluster_.Steps("Probe"), SizeIs(1));
}

TEST_F(FailoverTest, APrimaryThatIsNotListedIsReachedThroughAnotherNode) {
  client_ = Connect(cluster_.List({1, 2}));
  for (const char* key : {"a", "b", "c"}) ASSERT_OK(client_->Put(key, ""));
  for (const Step& step : cluster_.Steps("Pipeline")) {
    EXPECT_NE(step.node, 0);
    EXPECT_FALSE(step.direct);
  }
  EXPECT_THAT(cluster_.Log(), ElementsAre("a", "b", "c"));
  EXPECT_EQ(cluster_.Refusals(1) + cluster_.Refusals(2), 2);
}

TEST_F(FailoverTest, CallsWaitForAPrimaryUntilTheirDeadlines) {
  cluster_.SetPrimary(std::nullopt);
  PendingPut patient;
  client_->PutAsync("patient", "", patient.callback());
  const CallOptions hasty = {.timeout = 300ms};
  for (const absl::Status& status : {client_->Put("put", "", {}, hasty).status(),
                                     client_->Txn({Operation::Put("txn", "")}, hasty).status()}) {
    EXPECT_CODE(status, kDeadlineExceeded);
    EXPECT_THAT(std::string(status.message()),
                AllOf(HasSubstr("no primary was found"), HasSubstr("not sent")));
  }
  EXPECT_CODE(Connect(cluster_.List(), {.timeout = 100ms})->Count({}), kDeadlineExceeded);
  EXPECT_LT(cluster_.Refusals(0), 50);
  cluster_.SetPrimary(1);
  EXPECT_OK(patient.Wait());
  EXPECT_THAT(cluster_.Log(), ElementsAre("patient"));
}

}  // namespace
}  // namespace pangolin::client
