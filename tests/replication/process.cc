#include "tests/replication/process.h"

namespace pangolin::replication {
namespace {

using peer::Order;
using peer::Reply;

constexpr uint64_t kPoolBytes = 1 << 20;

Reply Unheard() { return ReplyWith(Reply::UNHEARD, "no answer"); }

}  // namespace

Process::Process(Stage& stage, int host)
    : stage_(stage),
      host_(host),
      pool_(stage.pools[host]),
      service_(stage, host),
      origin_(stage.time.Span(0, stage.time.OneOf({100, 100'000'000}))),
      rate_permille_(stage.time.OneOf({960, 1000, 1040})),
      store_offset_(stage.time.now() + stage.time.Span(100'000, 110'000) - Now()) {}

void Process::Start(Stage& stage, int host) {
  if (stage.processes[host] != nullptr) return;
  stage.time.Trace(NameOf(host), "starts as", stage.pools[host].incarnation, "at",
                   stage.pools[host].head(), stage.pools[host].badge);
  Process& process = *(stage.processes[host] = std::make_shared<Process>(stage, host));
  peer::Node node;
  node.set_name(process.name_);
  node.set_address(process.name_);
  node.set_incarnation(process.pool_.incarnation);
  process.RefreshFacts();
  process.machine_.emplace(process, node, stage.time.Id(), process.pool_.badge, stage.silence);
  process.TickForEver();
}

void Process::Kill(Stage& stage, int host) {
  if (stage.processes[host] == nullptr) return;
  stage.time.Trace(NameOf(host), "dies");
  std::exchange(stage.processes[host], nullptr)->Crash();
}

void Process::Later(Millis delay, Timeline::Action action) {
  stage_.time.After(delay, [weak = weak_from_this(), action = std::move(action)]() mutable {
    if (const auto process = weak.lock()) process->Enter(std::move(action));
  });
}

void Process::TickForEver() {
  Later(stage_.tick_period, [this] { TickForEver(); });
}

void Process::Command(std::function<void(Machine&)> command) {
  Later({}, [this, command = std::move(command)] { command(*machine_); });
}

Millis Process::Now() const { return origin_ + stage_.time.now() * rate_permille_ / 1000; }

uint64_t Process::StoreMillis() const {
  return std::max<uint64_t>((Now() + store_offset_).count(), pool_.floor_millis);
}

void Process::FollowTime(uint64_t millis) { store_offset_ = Millis(millis) - Now(); }

void Process::RefreshFacts() {
  facts_.head = pool_.head();
  facts_.empty = !pool_.has_keys();
  facts_.complete = pool_.badge.complete();
  facts_.sound = pool_.lost == 0;
  facts_.wants_pages = !facts_.complete;
  facts_.busy = admitted_ > 0 || service_.is_busy();
  facts_.trouble = pool_.trouble;
  facts_.pool_bytes = kPoolBytes;
  facts_.history_blocks = pool_.history_blocks;
  facts_.time_millis = StoreMillis();
  facts_.floor_millis = pool_.floor_millis;
  facts_.expired_millis = service_.expired_millis();
}

void Process::Show(const View& view) {
  const bool opens = view.epoch != service_.view().epoch && view.epoch != 0;
  service_.Show(view, machine_->self().etcd().config());
  if (opens) CheckLeases();
}

// Waiting for a stale answer would seldom show a lease that lasts a few milliseconds too long.
void Process::CheckLeases() const {
  for (const auto& other : stage_.processes) {
    if (other == nullptr || stage_.judge.is_etcd_behind()) continue;
    const View& theirs = other->service_.view();
    Require(theirs.epoch == 0 || theirs.epoch >= service_.view().epoch ||
                other->Now() >= theirs.lease_until || other->service_.era() != service_.era(),
            "a primary serves while the lease of an earlier one lasts");
  }
}

// A stale answer is likeliest just after another node has answered a write.
void Process::Answer() {
  if (!service_.is_busy() || !service_.Release(Now())) return;
  for (const auto& other : stage_.processes) {
    if (other == nullptr || other.get() == this) continue;
    other->ReadAside();
    other->service_.Release(other->Now());
  }
}

void Process::ReadAside() {
  if (!service_.Admits({})) return;
  service_.Execute({.key = stage_.time.Below(kKeyCount)}, service_.view().epoch, StoreMillis());
}

void Process::Submit(Operation operation) {
  if (!service_.Admits(operation)) {
    const std::string& primary = service_.view().primary_address;
    if (primary.empty() || std::exchange(operation.was_passed_on, true)) return;
    return stage_.network.Carry(host_, HostAt(primary), [&stage = stage_, primary, operation] {
      if (const auto& process = stage.processes[HostAt(primary)]) process->Submit(operation);
    });
  }
  ++admitted_;
  Later(stage_.time.Span(0, 1), [this, operation, epoch = service_.view().epoch] {
    --admitted_;
    if (!service_.Execute(operation, epoch, StoreMillis())) return;
    stage_.on_disk_work(host_, pool_.unsettled > 2);
    Later(DiskTime(), [this, end = pool_.end()] {
      while (pool_.unsettled > 0 && pool_.head() < end) --pool_.unsettled;
    });
  });
}

void Process::AskForPage() {
  const Primary* primary = machine_->primary();
  if (primary == nullptr || primary->roster().seats().empty()) return;
  const auto& seats = primary->roster().seats();
  const peer::Node& node = seats[stage_.time.Below(seats.size())].link->node();
  peer::Request request;
  request.mutable_read()->set_epoch(primary->epoch());
  request.mutable_read()->set_to(node.incarnation());
  Call(node.address(), std::move(request), [](const Reply&) {});
}

void Process::ReadEtcd(bool surely, Answered done) {
  stage_.etcd.Read(host_, surely, Entering<absl::StatusOr<Value>>(std::move(done)));
}

void Process::SwapEtcd(const Value& expected, const peer::Config& next, Answered done) {
  stage_.etcd.Swap(host_, expected, next, Entering<absl::StatusOr<Value>>(std::move(done)));
}

Reply Process::Fill(int to, Order& order) {
  Reply verdict = pool_.Read(order.head(), stage_.most_entries, *order.mutable_entries());
  if (verdict.outcome() != Reply::DONE) {
    stage_.tally.Note(Seen::kCopyOutrun, !verdict.has_nearest() && order.head().epoch() != 0 &&
                                             !stage_.pools[to].badge.complete());
    return verdict;
  }
  order.set_time_millis(StoreMillis());
  if (order.with_versions()) order.set_last_version(pool_.last_version);
  if (wanted_[to] != 0) pool_.AddPages(wanted_[to] & stage_.time.Below(kAllKeys + 1), order);
  return verdict;
}

void Process::Call(const std::string& address, peer::Request request, Replied done) {
  const int to = HostAt(address);
  if (request.has_order()) {
    Require(request.order().epoch() <= pool_.badge.epoch(),
            "a primary gives orders before it has stored its epoch");
    if (request.order().kind() == Order::APPEND) {
      if (Reply verdict = Fill(to, *request.mutable_order()); verdict.outcome() != Reply::DONE) {
        stage_.time.Trace(name_, "cannot fill for", address, request, verdict);
        return Later({}, [done = std::move(done), verdict] { done(verdict); });
      }
    }
    done = [this, to, done = std::move(done)](Reply reply) {
      if (reply.outcome() == Reply::DONE) {
        wanted_[to] = WantedBy(reply);
        if ((wanted_[to] & pool_.lost) != 0) reply.set_reason("the primary has lost a key");
      }
      done(std::move(reply));
    };
  }
  const auto wait = stage_.network.Await<Reply>(Entering<Reply>(std::move(done)), Unheard);
  const auto sent = std::make_shared<const peer::Request>(std::move(request));
  stage_.network.Carry(host_, to, [&stage = stage_, from = host_, to, sent, wait] {
    auto respond = [&stage, from, to, sent, wait](Reply reply) {
      Require(!sent->has_heartbeat() || reply.outcome() != Reply::DONE ||
                  sent->heartbeat().config().epoch() >= stage.pools[to].badge.epoch(),
              "a lease is given for an epoch below the one that is stored");
      if (stage.on_reply) stage.on_reply(*sent, reply);
      stage.time.Trace(NameOf(from), "->", NameOf(to), *sent, reply);
      stage.network.Carry(
          to, from, [wait, reply = std::move(reply)]() mutable { wait->End(std::move(reply)); });
    };
    if (Process* callee = stage.processes[to].get()) {
      callee->Enter([callee, sent, respond]() mutable {
        callee->machine_->Handle(*sent, std::move(respond));
      });
    } else if (stage.time.Percent(50)) {
      respond(ReplyWith(Reply::UNHEARD, "connection refused"));
    }
  });
}

void Process::LookUp(peer::Request request, Replied done) {
  Require(
      !request.has_read() || (pool_.badge.complete() && request.read().to() == pool_.incarnation),
      "a page is read from a pool that may lack keys");
  Later(DiskTime(), [this, request = std::move(request), done = std::move(done)] {
    if (request.has_read()) return done(ReplyWith(Reply::DONE));
    google::protobuf::RepeatedPtrField<peer::Entry> entries;
    Reply reply = pool_.Read(request.pull().after(), stage_.most_entries, entries);
    stage_.tally.Note(Seen::kPull, !entries.empty());
    reply.mutable_entries()->Swap(&entries);
    done(std::move(reply));
  });
}

}  // namespace pangolin::replication
