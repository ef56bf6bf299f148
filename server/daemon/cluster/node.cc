#include "server/daemon/cluster/node.h"

#include <algorithm>
#include <random>
#include <utility>

#include <absl/strings/str_cat.h>
#include <isa-l/crc64.h>

#include "engine/base/status.h"
#include "server/daemon/cluster/source.h"

namespace pangolin::server {
namespace {

using peer::Reply;
using replication::Millis;

constexpr Millis kTickPeriod{20};
constexpr uint64_t kMebibyte = uint64_t{1} << 20;

uint64_t IncarnationOf(const Pool& pool) {
  const std::string uuid = pool.GetStatus().uuid;
  return crc64_ecma_refl(0, reinterpret_cast<const unsigned char*>(uuid.data()), uuid.size()) | 1;
}

}  // namespace

Node::Node(Store& store, const Options& options, Dialer& dialer, const Telemetry& telemetry,
           Fetch fetch)
    : store_(store),
      options_(options),
      dialer_(dialer),
      telemetry_(telemetry),
      replica_(store, {.on_entry = [this] { Stir(); }, .fetch = std::move(fetch)}),
      keeper_(store, replica_, options.history_bytes),
      etcd_(dialer, options.cluster) {}

absl::Status Node::Start(const std::string& address) {
  PGL_ASSIGN_OR_RETURN(const peer::Badge badge, keeper_.Load());
  peer::Node node;
  node.set_name(options_.cluster.node);
  node.set_address(address);
  node.set_incarnation(IncarnationOf(store_.pool()));
  std::random_device random;
  const uint64_t run = std::uniform_int_distribution<uint64_t>(1)(random);
  machine_.emplace(static_cast<World&>(*this), std::move(node), run, badge);
  LookAtPool();
  clock_thread_ = std::thread([this] { KeepTime(); });
  return absl::OkStatus();
}

Node::~Node() {
  Lanes lanes;
  {
    const std::scoped_lock lock(mutex_);
    stopping_ = true;
    lanes.swap(lanes_);
  }
  replica_.StopWrites(absl::UnavailableError("the server is stopping"));
  Stir();
  if (clock_thread_.joinable()) clock_thread_.join();
  for (const auto& [key, lane] : lanes) lane->exchange.Cancel();
  lanes.clear();
  for (JobThread* thread : {&etcd_thread_, &store_thread_, &read_thread_}) thread->Stop();
}

void Node::StopServing() {
  const std::scoped_lock lock(mutex_);
  Show({});
  may_serve_ = false;
}

void Node::Stir() {
  if (is_stirred_.load() || is_stirred_.exchange(true)) return;
  { const std::scoped_lock lock(stir_mutex_); }
  stirred_.notify_one();
}

void Node::KeepTime() {
  (void)pthread_setname_np(pthread_self(), "pangolin-node");
  for (Millis next_look{}; !stopping_;) {
    is_stirred_ = false;
    const bool looks = Now() >= next_look;
    if (looks) {
      LookAtPool();
      next_look = Now() + 5 * kTickPeriod;
    }
    Lanes idle;
    With([&](const Machine& machine) {
      // An open stream has a thread at its other end that polls every socket. On the primary, that
      // halves what a worker can serve.
      const Millis kept_for(machine.primary() != nullptr ? 10'000 : 0);
      for (auto lane = lanes_.begin(); looks && lane != lanes_.end();) {
        const auto here = lane++;
        here->second->exchange.CancelIfStuck();
        const bool is_idle = here->second->calls == 0 && Now() - here->second->used_at > kept_for;
        if (is_idle) idle.insert(lanes_.extract(here));
      }
    });
    UpdateRoute();
    std::unique_lock lock(stir_mutex_);
    stirred_.wait_for(lock, kTickPeriod, [this] { return is_stirred_.load() || stopping_; });
  }
}

void Node::LookAtPool() {
  constexpr std::chrono::seconds kLongestWrite{10};
  const PoolStatus status = store_.pool().GetStatus();
  const Space& space = status.space;
  const uint64_t history_bytes = store_.watch_status().history_bytes;
  const uint64_t data_bytes =
      (space.used_bytes - std::min(space.used_bytes, history_bytes)) / 8 * 9;
  const std::scoped_lock lock(mutex_);
  facts_.pool_bytes = space.pool_bytes;
  facts_.needed_bytes =
      std::min(space.pool_bytes, data_bytes + std::min(history_bytes, data_bytes / 2));
  facts_.trouble = status.health == Health::kReadOnly
                       ? absl::StrCat("its pool is read-only: ", status.health_detail)
                   : telemetry_.write_wait() > kLongestWrite ? "its writes are stuck"
                                                             : "";
}

void Node::RefreshFacts() {
  keeper_.Describe(facts_);
  facts_.sending_bytes = 0;
  for (const auto& [key, lane] : lanes_) {
    facts_.sending_bytes = std::max(facts_.sending_bytes, lane->sending_bytes);
  }
  facts_.busy = tenure_.busy();
  facts_.expired_millis = replica_.expired_millis();
  facts_.time_millis = replica_.time_millis();
}

// Dialling may look a name up, so it is done without the lock.
void Node::UpdateRoute() {
  Tenure::Route route = tenure_.route();
  {
    const std::scoped_lock lock(mutex_);
    if (route.address.empty() && view_.primary_address.empty()) return;
    route.address = view_.primary_address;
  }
  const std::shared_ptr<grpc::Channel> before = route.channel;
  route.channel = route.address.empty()
                      ? nullptr
                      : dialer_.Dial(route.address, Dialer::Use::kCalls).value_or(nullptr);
  if (route.channel != before) route.lines.clear();
  if (route.channel != nullptr) {
    route.channel->GetState(true);
    const auto is_busy = [](const auto& line) {
      return 2 * line->streams.taken() > line->streams.limit();
    };
    if (std::ranges::all_of(route.lines, is_busy)) {
      auto line = std::make_shared<Tenure::Line>();
      line->channel = dialer_.DialAnew(route.address, Dialer::Use::kCalls).value_or(nullptr);
      if (line->channel != nullptr) route.lines.push_back(std::move(line));
    }
  }
  tenure_.SetRoute(std::move(route));
}

void Node::Show(const replication::View& view) {
  // A second member is often only moments away, and a write that waits for it need not fail.
  constexpr Millis kWaitForSecond{2000};
  replication::View shown = view;
  if (view.takes_writes || view.epoch == 0) writable_at_ = Now();
  shown.admits = view.admits && (view.takes_writes || Now() - writable_at_ > kWaitForSecond);
  if (shown == view_ || !may_serve_) return;
  if (view.primary_address != view_.primary_address) Stir();
  view_ = shown;
  const uint64_t own_room = replication::RoomIn(facts_.pool_bytes, facts_.history_blocks);
  const uint64_t lacking =
      view.room_bytes != 0 ? own_room - std::min(own_room, view.room_bytes) : 0;
  replica_.Limit(
      {.committed = view.committed,
       .keep_from = view.keep_from,
       .window_blocks = view.window_blocks,
       .spare_bytes = lacking + std::max(2 * kMebibyte, (facts_.pool_bytes - lacking) / 64),
       .may_wait = view.epoch != 0 && (view.takes_writes || !view.admits)});
  tenure_.Show(shown);
}

template <typename Job, typename Callback>
void Node::Run(JobThread& thread, Job job, Callback done) {
  thread.Add([this, job = std::move(job), done = std::move(done)]() mutable {
    auto outcome = job();
    With([&](Machine&) { done(std::move(outcome)); });
  });
}

void Node::ReadEtcd(bool surely, Answered done) {
  Run(
      etcd_thread_, [=, this] { return etcd_.Read(surely); }, std::move(done));
}

void Node::SwapEtcd(const Value& expected, const peer::Config& next, Answered done) {
  Run(
      etcd_thread_, [=, this] { return etcd_.Swap(expected, next); }, std::move(done));
}

void Node::Call(const std::string& address, peer::Request request, Replied done) {
  if (stopping_) return;
  const bool is_brief = request.has_heartbeat() || request.has_knock();
  const Dialer::Use use = is_brief ? Dialer::Use::kHeartbeats : Dialer::Use::kData;
  std::unique_ptr<Lane>& place = lanes_[{address, use}];
  if (place == nullptr) place = std::make_unique<Lane>(dialer_, address, use);
  Lane& lane = *place;
  ++lane.calls;
  Run(
      lane.thread,
      [this, &lane, request = std::move(request)]() mutable { return Send(lane, request); },
      [this, &lane, done = std::move(done)](Reply reply) {
        --lane.calls;
        lane.sending_bytes = 0;
        lane.used_at = Now();
        done(std::move(reply));
      });
}

Reply Node::Send(Lane& lane, peer::Request& request) {
  if (!request.has_order()) return lane.exchange.Call(request);
  peer::Order& order = *request.mutable_order();
  Reply filled = replication::ReplyWith(Reply::DONE);
  if (order.kind() == peer::Order::APPEND) {
    filled = FillOrder(replica_, keeper_.tags(), lane.wanted, order);
    if (filled.outcome() != Reply::DONE) return filled;
    // Once the epoch is over, the store may hold another primary's writes, or half a copy.
    const uint64_t bytes = order.ByteSizeLong();
    const std::scoped_lock lock(mutex_);
    if (machine_->self().etcd().badge().epoch() != order.epoch()) return {};
    lane.sending_bytes = bytes;
  }
  Reply reply = lane.exchange.Call(request);
  request.Clear();
  lane.wanted.clear();
  for (const peer::Range& range : reply.wanted()) lane.wanted.push_back(SpanOf(range));
  if (reply.outcome() == Reply::DONE) reply.set_reason(filled.reason());
  return reply;
}

void Node::LookUp(peer::Request request, Replied done) {
  Run(
      read_thread_,
      [this, request = std::move(request)] {
        return request.has_pull() ? AnswerPull(replica_, keeper_.tags(), request.pull())
                                  : AnswerRead(replica_, keeper_.tags(), request.read());
      },
      std::move(done));
}

void Node::Found(uint64_t cluster, Done done) {
  Run(
      store_thread_, [=, this] { return keeper_.Found(cluster); }, std::move(done));
}

void Node::Save(const peer::Badge& badge, Done done) {
  Run(
      store_thread_, [=, this] { return keeper_.Save(badge); }, std::move(done));
}

void Node::Lead(uint32_t epoch, Done done) {
  Run(
      store_thread_, [=, this] { return keeper_.Lead(epoch); }, std::move(done));
}

void Node::SaveFloor(uint64_t millis, Done done) {
  Run(
      store_thread_, [=, this] { return replica_.RaiseFloor(millis); }, std::move(done));
}

void Node::SkipVersions(Done done) {
  Run(
      store_thread_, [this] { return replica_.SkipVersions(); }, std::move(done));
}

void Node::Refill(Done done) {
  Run(
      store_thread_, [this] { return keeper_.Refill([this] { return !stopping_; }); },
      std::move(done));
}

void Node::CarryOut(peer::Order order, Replied done) {
  Run(
      store_thread_, [this, order = std::move(order)]() mutable { return keeper_.CarryOut(order); },
      [this, done = std::move(done)](Reply reply) {
        order_error_ = reply.outcome() == Reply::FAILED ? reply.reason() : "";
        done(std::move(reply));
      });
}

}  // namespace pangolin::server
