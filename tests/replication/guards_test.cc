// The checks that stand behind others. A sound primary seldom or never puts them to the test, so
// these set the scene by hand.

#include <gtest/gtest.h>

#include "tests/replication/faults.h"

namespace pangolin::replication {
namespace {

using peer::Order;
using peer::Reply;

// Host 0 is the primary, and all are in sync.
class Guards : public testing::Test {
 protected:
  Guards() {
    Reset();
    Init(stage, 0);
    Wait(3000);
    for (int count = 0; count < 3; ++count) Put(0);
  }

  void Wait(int millis) { stage.time.RunFor(Millis(millis)); }

  void Reset() {
    for (int host = 0; host < stage.host_count; ++host) {
      Wipe(stage, host);
      Process::Start(stage, host);
    }
    Wait(100);
  }

  // The first in line to take over.
  int Heir() { return HostAt(stage.etcd.value()->nodes(1).address()); }

  // The heir takes over with a shorter log, and `forge` changes what its pulls bring.
  void ExpectNoTailIsTaken(const std::function<void(peer::Report&)>& forge) {
    const int heir = Heir();
    stage.network.Cut(0, heir, Millis(200));
    Put(0);
    Process::Kill(stage, 0);
    const peer::Position head = stage.pools[heir].head();
    stage.on_reply = [&](const peer::Request& request, Reply& reply) {
      if (request.has_pull()) forge(*reply.mutable_report());
    };
    Wait(2000);
    EXPECT_EQ(stage.pools[heir].head(), head);
    stage.on_reply = nullptr;
    Wait(300);
    EXPECT_EQ(PrimaryHost(stage), heir);
    EXPECT_GT(stage.pools[heir].head(), head);
  }

  void Put(int host) {
    stage.processes[host]->Submit({.kind = Operation::Kind::kPut});
    Wait(100);
  }

  void Isolate(int host) {
    for (int other = 0; other < stage.host_count; ++other) {
      stage.network.Cut(host, other, Millis(60'000));
      stage.network.Cut(other, host, Millis(60'000));
    }
  }

  void Restart(int host) {
    Process::Kill(stage, host);
    Process::Start(stage, host);
  }

  // With etcd out of reach from now on, so that the epoch lasts.
  void HandOverInVain() {
    for (int host = 0; host < stage.host_count; ++host)
      stage.network.Cut(host, kEtcdHost, Millis(60'000));
    stage.processes[0]->Command([](Machine& machine) { EXPECT_TRUE(machine.HandOver("b").ok()); });
  }

  const View& ViewOf(int host) { return stage.processes[host]->service().view(); }
  Millis LeaseLeft() { return ViewOf(0).lease_until - stage.processes[0]->Now(); }
  bool IsIn(int host) { return IsMember(*stage.etcd.value(), stage.pools[host].incarnation); }
  const Self& SelfOf(int host) { return stage.processes[host]->machine().self(); }

  // One that host 1 would carry out.
  Order OrderOf(Order::Kind kind) {
    Order order;
    order.set_kind(kind);
    order.set_epoch(SelfOf(1).config().epoch());
    order.set_run(SelfOf(1).run());
    order.set_sequence(++sequence);
    *order.mutable_head() = *order.mutable_target() = stage.pools[1].head();
    return order;
  }

  // To host 1, with its value but for `epochs` and `changes` more.
  peer::Request HeartbeatOf(uint32_t epochs, uint64_t changes) {
    peer::Request request;
    request.mutable_heartbeat()->set_to(SelfOf(1).incarnation());
    peer::Config& config = *request.mutable_heartbeat()->mutable_config() = SelfOf(1).config();
    config.set_epoch(config.epoch() + epochs);
    config.set_changes(config.changes() + changes);
    return request;
  }

  Reply::Outcome Send(const Order& order, const std::optional<peer::Request>& first = {}) {
    peer::Request request;
    *request.mutable_order() = order;
    return Send(request, first);
  }

  // `first`, if there is one, comes just before.
  Reply::Outcome Send(const peer::Request& request,
                      const std::optional<peer::Request>& first = {}) {
    Reply::Outcome outcome = Reply::UNHEARD;
    stage.processes[1]->Command([&](Machine& machine) {
      if (first) machine.Handle(*first, [](const Reply&) {});
      machine.Handle(request, [&](const Reply& reply) { outcome = reply.outcome(); });
    });
    Wait(10);
    return outcome;
  }

  Tally tally;
  Stage stage{1, false, tally};
  Faults faults{stage};  // which never begin
  uint64_t sequence = 1'000'000;
};

TEST_F(Guards, ALeaseCountsFromTheHeartbeat) {
  for (int host = 2; host < stage.host_count; ++host) Process::Kill(stage, host);
  Wait(2000);
  bool has_paused = false;
  stage.on_reply = [&](const peer::Request& request, Reply& reply) {
    if (!request.has_heartbeat() || reply.outcome() != Reply::DONE || has_paused) return;
    has_paused = true;
    stage.processes[0]->Pause(Millis(600));
    stage.network.Cut(0, 1, Millis(1000));
  };
  Wait(800);
  EXPECT_TRUE(has_paused);
  EXPECT_LT(LeaseLeft(), Millis(400));
}

TEST_F(Guards, AJoinerMustGiveALeaseWhileItsSwapMayLand) {
  Wipe(stage, 1);
  Wait(2000);
  Process::Start(stage, 1);
  stage.etcd.on_swap = [&](int, const peer::Config& next) {
    if (IsMember(next, stage.pools[1].incarnation)) Isolate(1);
    return Millis(stage.pools[1].badge.complete() ? 5000 : 0);
  };
  Wait(2000);
  EXPECT_LT(LeaseLeft(), Millis());
}

TEST_F(Guards, APrimaryThatHasResignedServesNoMore) {
  HandOverInVain();
  Wait(200);
  EXPECT_EQ(ViewOf(0).epoch, 0);
}

TEST_F(Guards, ARestartOutwaitsALease) {
  Restart(0);
  Wait(900);
  EXPECT_EQ(ViewOf(0).epoch, 0);
  Wait(400);
  EXPECT_EQ(ViewOf(0).epoch, 2);
}

TEST_F(Guards, NobodyJoinsWhileALeaseIsOwed) {
  Wipe(stage, 1);
  Process::Start(stage, 1);
  Restart(0);
  Wait(900);
  EXPECT_FALSE(IsIn(1));
  Wait(400);
  EXPECT_TRUE(IsIn(1));
}

TEST_F(Guards, NobodyIsReleasedWhileALeaseIsOwed) {
  Restart(0);
  Wait(500);
  HandOverInVain();
  Wait(400);
  EXPECT_TRUE(SelfOf(1).owes_lease());
  Wait(500);
  EXPECT_FALSE(SelfOf(1).owes_lease());
}

TEST_F(Guards, ANodeThatHasLeftHoldsBackNoHistory) {
  stage.processes[1]->Command(&Machine::Leave);
  Wait(300);
  Isolate(1);
  Put(0);
  EXPECT_EQ(ViewOf(0).keep_from, stage.pools[0].head().number());
}

TEST_F(Guards, AnOrderIsCarriedOutOnce) {
  const Order order = OrderOf(Order::APPEND);
  EXPECT_EQ(Send(order), Reply::DONE);
  EXPECT_EQ(Send(order), Reply::NOT_NOW);
}

TEST_F(Guards, AnOrderIsForOneRun) {
  Order order = OrderOf(Order::APPEND);
  order.set_run(order.run() + 1);
  EXPECT_EQ(Send(order), Reply::NOT_NOW);
}

TEST_F(Guards, AnOrderIsForWhereTheLogEnds) {
  Order order = OrderOf(Order::APPEND);
  order.mutable_head()->set_number(order.head().number() - 1);
  EXPECT_EQ(Send(order), Reply::NOT_NOW);
}

TEST_F(Guards, AnOrderWaitsUntilItsEpochIsStored) {
  Order order = OrderOf(Order::APPEND);
  order.set_epoch(order.epoch() + 1);
  EXPECT_EQ(Send(order, HeartbeatOf(1, 1)), Reply::NOT_NOW);
}

TEST_F(Guards, AMemberKeepsItsCopy) {
  EXPECT_EQ(Send(OrderOf(Order::RESTART)), Reply::NOT_NOW);
  EXPECT_EQ(Send(OrderOf(Order::REWIND)), Reply::NOT_NOW);
}

TEST_F(Guards, AnsweredWritesAreNeverCut) {
  Isolate(1);
  Wait(3000);
  ASSERT_FALSE(IsMember(SelfOf(1).config(), SelfOf(1).incarnation()));
  Order order = OrderOf(Order::REWIND);
  order.mutable_target()->set_number(0);
  EXPECT_EQ(Send(order), Reply::REFUSED);
  EXPECT_EQ(Send(OrderOf(Order::REWIND)), Reply::DONE);
}

TEST_F(Guards, ASetOfOneTakesNoWrites) {
  Isolate(1);
  Force(stage, 1);
  Wait(3000);
  const Millis written_at = stage.judge.written_at();
  Service service = stage.processes[1]->service();
  EXPECT_TRUE(service.Admits({}));
  // Not even one that has got past `takes_writes`.
  EXPECT_FALSE(service.Execute({.kind = Operation::Kind::kPut}, service.view().epoch, 0));
  Put(1);
  EXPECT_EQ(stage.judge.written_at(), written_at);
}

TEST_F(Guards, AMemberIsNotToldToGiveUpItsCopy) {
  stage.network.Cut(0, kEtcdHost, Millis(1000));
  int appends = 0;
  stage.on_reply = [&](const peer::Request& request, Reply& reply) {
    EXPECT_NE(request.order().kind(), Order::RESTART);
    if (request.order().kind() != Order::APPEND || request.order().run() != SelfOf(1).run()) return;
    ++appends;
    reply = ReplyWith(Reply::NOT_KEPT);
  };
  Put(0);
  Wait(500);
  EXPECT_GT(appends, 0);
}

TEST_F(Guards, NoTailIsTakenFromAStranger) {
  ExpectNoTailIsTaken([](peer::Report& report) { report.set_run(2); });
}

TEST_F(Guards, NoTailIsTakenFromALaterEpoch) {
  ExpectNoTailIsTaken([](peer::Report& report) { report.set_stored_epoch(3); });
}

TEST_F(Guards, APrimaryThatLacksKeysGivesWay) {
  const int heir = Heir();
  stage.etcd.on_swap = [&](int host, const peer::Config& next) {
    if (host == heir && next.epoch() == 2) stage.pools[heir].Want(kAllKeys);
    return Millis();
  };
  int heartbeats = 0;
  stage.on_reply = [&](const peer::Request& request, Reply&) {
    if (request.heartbeat().config().epoch() != 2) return;
    ++heartbeats;
    EXPECT_FALSE(request.heartbeat().sound()) << "another node would give up its keys";
  };
  Process::Kill(stage, 0);
  Wait(6000);
  EXPECT_GT(heartbeats, 0);
  EXPECT_NE(PrimaryHost(stage), heir);
  EXPECT_TRUE(stage.pools[heir].badge.complete());
}

TEST_F(Guards, ADeafPrimaryIsPutOutAtOnce) {
  for (int host = 1; host < stage.host_count; ++host) stage.network.Cut(host, 0, Millis(60'000));
  for (int tries = 0; tries < 500 && PrimaryHost(stage) == 0; ++tries) Wait(10);
  Wait(200);
  EXPECT_FALSE(IsIn(0));
}

TEST_F(Guards, AValueThatHasForkedIsNotTaken) {
  peer::Request request = HeartbeatOf(0, 0);
  request.mutable_heartbeat()->mutable_config()->add_removed(2);
  Send(request);
  EXPECT_EQ(SelfOf(1).config().removed_size(), 0);
}

TEST_F(Guards, AnEpochHasOnePrimary) {
  peer::Request request = HeartbeatOf(0, 1);
  request.mutable_heartbeat()->mutable_config()->set_primary_run(2);
  EXPECT_EQ(Send(request), Reply::REFUSED);
}

TEST_F(Guards, NoLaterEpochIsTakenOnceEtcdHasGoneBack) {
  stage.etcd.Wipe();
  Wait(1000);
  EXPECT_EQ(Send(HeartbeatOf(1, 1)), Reply::REFUSED);
  EXPECT_EQ(Send(HeartbeatOf(0, 0)), Reply::DONE);
}

TEST_F(Guards, InitLeavesAClustersPoolAlone) {
  stage.etcd.Wipe();
  Wait(1000);
  Init(stage, 0);
  Wait(100);
  EXPECT_FALSE(stage.etcd.value().has_value());
}

TEST_F(Guards, ForcePassesTheEpochsThatItHasMissed) {
  Process::Kill(stage, 1);
  for (int restarts = 0; restarts < 3; ++restarts) {
    Restart(0);
    Wait(3000);
  }
  stage.etcd.Wipe();
  Wait(1000);
  Process::Start(stage, 1);
  Wait(100);
  Force(stage, 1);
  Wait(5000);
  EXPECT_EQ(CountMembers(*stage.etcd.value()), stage.host_count);
}

TEST_F(Guards, ARemovalLapsesIfTheNodeIsNeededAfterAll) {
  stage.network.Cut(0, kEtcdHost, Millis(2000));
  for (int host = 2; host < stage.host_count; ++host) Process::Kill(stage, host);
  stage.processes[0]->Command([](Machine& machine) { EXPECT_TRUE(machine.Remove("b").ok()); });
  Wait(5000);
  const Millis start = stage.time.now();
  Put(0);
  EXPECT_GE(stage.judge.written_at(), start);
}

TEST_F(Guards, ADamagedLogDoesNotStopTheLastTwoMembers) {
  for (int host = 2; host < stage.host_count; ++host) Process::Kill(stage, host);
  Wait(3000);
  Process::Kill(stage, 1);
  Put(0);
  ASSERT_GT(stage.pools[0].head(), stage.pools[1].head());
  stage.pools[0].damaged_until = stage.pools[0].head();
  stage.judge.OnLogDamage();
  Process::Start(stage, 1);
  Wait(6000);
  const Millis start = stage.time.now();
  Put(PrimaryHost(stage));
  EXPECT_GE(stage.judge.written_at(), start);
}

TEST_F(Guards, NoTailIsGivenUpForAnOldCopyOfAPool) {
  for (int host = 2; host < stage.host_count; ++host) Process::Kill(stage, host);
  Wait(3000);
  const Pool old = stage.pools[1];
  const uint64_t most_blocks = std::max(stage.pools[0].history_blocks, old.history_blocks);
  while (stage.pools[0].head().number() <= old.head().number() + 2 * most_blocks) Put(0);
  const peer::Position head = stage.pools[0].head();
  for (const int host : {0, 1}) Process::Kill(stage, host);
  stage.pools[1] = old;
  stage.judge.OnEtcdLoss(stage.etcd.value());  // which excuses a member that lacks writes
  for (const int host : {0, 1}) Process::Start(stage, host);
  Wait(10'000);
  EXPECT_EQ(stage.pools[0].head(), head);
  EXPECT_TRUE(stage.pools[0].badge.complete());
}

TEST_F(Guards, ALateInitFindsItsPool) {
  stage.etcd.Wipe();
  Reset();
  stage.etcd.on_swap = [](int, const peer::Config& next) {
    return Millis(next.changes() == 1 ? 3000 : 0);
  };
  for (int count = 0; count < 2; ++count) {
    Init(stage, 0);
    Wait(2000);
  }
  Wait(3000);
  EXPECT_EQ(CountMembers(*stage.etcd.value()), stage.host_count);
}

TEST_F(Guards, ANodeThatWasRemovedStaysOut) {
  stage.processes[0]->Command([](Machine& machine) { EXPECT_TRUE(machine.Remove("b").ok()); });
  Wait(1000);
  ASSERT_EQ(FindNode(*stage.etcd.value(), SelfOf(1).incarnation()), nullptr);
  Restart(0);
  Wait(5000);
  EXPECT_EQ(FindNode(*stage.etcd.value(), SelfOf(1).incarnation()), nullptr);
}

}  // namespace
}  // namespace pangolin::replication
