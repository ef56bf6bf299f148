// The part of Process that changes its pool, one job at a time.

#include "tests/replication/process.h"

namespace pangolin::replication {

using peer::Order;
using peer::Reply;

Millis Process::DiskTime() {
  Timeline& time = stage_.time;
  if (pool_.is_slow) return time.Span(0, time.OneOf({100, 700}));
  return time.Span(0, time.Percent(stage_.slow_disk_percent) ? time.OneOf({50, 300, 2500}) : 3);
}

void Process::Queue(Job job) {
  jobs_.push_back(std::move(job));
  if (jobs_.size() == 1) RunJob();
}

void Process::Queue(const char* name, std::function<void()> work, Done done) {
  Queue({.work =
             [this, name, work = std::move(work)] {
               if (pool_.trouble.empty()) work();
               stage_.time.Trace(name_, name, pool_.trouble, pool_.badge);
               return ReplyWith(Reply::DONE, pool_.trouble);
             },
         .done =
             [done = std::move(done)](const Reply& reply) {
               done(reply.reason().empty() ? absl::OkStatus()
                                           : absl::UnavailableError(reply.reason()));
             }});
}

// The facts may show what a job has done before its callback runs.
void Process::RunJob() {
  const Order* order = jobs_.front().order.get();
  stage_.on_disk_work(host_, order == nullptr || order->head().epoch() != order->epoch());
  Later(DiskTime(), [this] {
    Reply reply = std::exchange(jobs_.front().work, nullptr)();
    auto finish = [this, reply = std::move(reply)]() mutable {
      RefreshFacts();
      jobs_.front().done(std::move(reply));
      jobs_.pop_front();
      if (!jobs_.empty()) RunJob();
    };
    stage_.time.Percent(25) ? Later(DiskTime(), std::move(finish)) : finish();
  });
}

void Process::Crash() {
  service_.Abandon();
  const Value& config = stage_.etcd.value();
  const bool is_member = config && IsMember(*config, pool_.incarnation);
  bool loses_tail = pool_.unsettled > 0;
  if (!jobs_.empty() && jobs_.front().work != nullptr) {
    if (Order* order = jobs_.front().order.get(); order != nullptr && !order->entries().empty()) {
      loses_tail = true;
      stage_.tally.Note(Seen::kCrashInCatchUp, is_member && pool_.head().epoch() < order->epoch());
      Order prefix;
      prefix.set_kind(Order::APPEND);
      prefix.set_epoch(order->epoch());
      *prefix.mutable_head() = order->head();
      const int count = stage_.time.Between(0, order->entries_size());
      prefix.mutable_entries()->Add(order->entries().begin(), order->entries().begin() + count);
      if (!pool_.badge.complete()) pool_.Want(kAllKeys);
      Obey(prefix);
    } else if (stage_.time.Percent(50)) {
      jobs_.front().work();
    }
  }
  stage_.tally.Note(Seen::kLostTail, loses_tail && is_member && CountMembers(*config) == 2);

  // The writes that are kept now follow other states than those that they were applied to.
  peer::Position after = pool_.head();
  stage_.tally.Note(Seen::kGap, pool_.Recover(stage_.time));
  for (const Commit& commit : pool_.log) {
    if (commit.position() <= after) continue;
    stage_.judge.OnCommit(pool_.badge.cluster(), std::exchange(after, commit.position()), commit);
  }
}

void Process::Found(uint64_t cluster, Done done) {
  const auto work = [this, cluster] {
    Require(pool_.badge.epoch() == 0, "a pool of one cluster founds another");
    peer::Position start;
    start.set_epoch(1);
    start.set_number(pool_.last_version);
    pool_.BeginLog(start);
    pool_.badge.Clear();
    pool_.badge.set_cluster(cluster);
    pool_.badge.set_complete(true);
    pool_.wanted = 0;
    stage_.judge.OnFound(pool_);
  };
  Queue("founds", work, std::move(done));
}

void Process::Save(const peer::Badge& badge, Done done) {
  const auto work = [this, badge] {
    service_.EndWritesBut(badge.epoch());
    if (badge.cluster() != pool_.badge.cluster()) {
      Require(!pool_.has_keys() && pool_.badge.epoch() == 0, "a foreign pool is taken in");
      pool_.BeginLog({});
      pool_.Want(kAllKeys);
    }
    Require(badge.epoch() >= pool_.badge.epoch(), "a stored epoch goes back");
    const bool complete = pool_.badge.complete();
    pool_.badge = badge;
    pool_.badge.set_complete(complete);
  };
  Queue("saves", work, std::move(done));
}

void Process::Lead(uint32_t epoch, Done done) {
  const auto work = [this, epoch, config = machine_->self().config()] {
    Require(pool_.badge.epoch() == epoch, "a node leads an epoch that it has not stored");
    Require(config.primary_run() == machine_->self().run(), "an epoch outlives its process");
    stage_.tally.Note(Seen::kSlowSuccessor,
                      Now() + store_offset_ < Millis(stage_.judge.EraOf(config).expired_millis));
    service_.Lead(epoch);
  };
  Queue("leads", work, std::move(done));
}

void Process::SaveFloor(uint64_t millis, Done done) {
  const auto work = [this, millis] { pool_.floor_millis = std::max(pool_.floor_millis, millis); };
  Queue("saves its floor", work, std::move(done));
}

void Process::SkipVersions(Done done) {
  const auto work = [this] { pool_.last_version = ++stage_.version_skips << 32; };
  Queue("skips versions", work, std::move(done));
}

void Process::Refill(Done done) {
  const auto work = [this] {
    stage_.tally.Note(Seen::kRefill);
    for (int key = 0; key < kKeyCount; ++key) {
      if (Has(pool_.lost, key)) pool_.items[key] = {};
    }
    pool_.lost = 0;
    pool_.refilled_at = stage_.time.now();
    pool_.Want(kAllKeys);
  };
  Queue("refills", work, std::move(done));
}

Reply Process::Obey(const Order& order) {
  Require(order.epoch() == pool_.badge.epoch(), "an order is not of the epoch that is stored");
  Require(order.head() == pool_.end(), "an order is carried out where the log does not end");
  const bool was_whole = pool_.badge.complete();
  const bool is_last_resort = order.as_last_resort() && stage_.judge.has_damaged_log();
  Reply reply = pool_.CarryOut(order);
  stage_.tally.Note(Seen::kFullReplica, reply.outcome() == Reply::FAILED && pool_.is_full);
  stage_.tally.Note(Seen::kRewind, order.kind() == Order::REWIND && pool_.end() < order.head());
  stage_.judge.CheckItems(pool_);
  stage_.judge.CheckHistoryKept();
  if (!was_whole || pool_.badge.complete()) return reply;
  stage_.tally.Note(Seen::kLastResort, is_last_resort);
  if (is_last_resort) {
    pool_.refilled_at = stage_.time.now();
  } else {
    stage_.judge.CheckMayGiveUp(pool_);
  }
  return reply;
}

void Process::CarryOut(Order order, Replied done) {
  const auto kept = std::make_shared<Order>(std::move(order));
  Queue({[this, kept] { return Obey(*kept); }, std::move(done), kept});
}

}  // namespace pangolin::replication
