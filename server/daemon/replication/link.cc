#include "server/daemon/replication/link.h"

#include <utility>

namespace pangolin::replication {
namespace {

using peer::Order;
using peer::Reply;

// While a node has yet to store the epoch, heartbeats are how the primary learns that it has.
constexpr Millis kEagerPeriod{10};
constexpr Millis kRetryPause{20};
constexpr Millis kFailurePause{1000};

// How long a node may take over one order: a large one needs time on any disk.
Millis Allowance(uint64_t sending_bytes) {
  constexpr uint64_t kBytesPerMilli = 4 << 10;
  return Millis(3000 + sending_bytes / kBytesPerMilli);
}

}  // namespace

Link::Link(Self& self, peer::Node node, Millis heard_at)
    : self_(self),
      node_(std::move(node)),
      epoch_(self.config().epoch()),
      heard_at_(heard_at),
      moved_at_(self.Now()) {}

void Link::MoveTo(const peer::Node& node) {
  node_.set_name(node.name());
  node_.set_address(node.address());
}

void Link::Beat(const peer::Heartbeat& heartbeat) {
  const Millis now = self_.Now();
  const bool is_news =
      heartbeat.config().changes() != told_changes_ || heartbeat.successor() != told_successor_;
  if (beating_ || (now < next_beat_ && !is_news)) return;
  beating_ = true;
  next_beat_ = now + kHeartbeatPeriod;
  told_changes_ = heartbeat.config().changes();
  told_successor_ = heartbeat.successor();
  peer::Request request;
  peer::Heartbeat& own = *request.mutable_heartbeat() = heartbeat;
  own.set_to(node_.incarnation());
  // A primary that can speak but not hear would otherwise keep its place for ever.
  own.set_able(heartbeat.able() && !is_silent());
  self_.world().Call(
      node_.address(), std::move(request),
      [link = weak_from_this(), now, released = heartbeat.released()](const Reply& reply) {
        if (const auto alive = link.lock()) alive->OnBeatReply(now, released, reply);
      });
}

void Link::OnBeatReply(Millis sent_at, bool released, const Reply& reply) {
  beating_ = false;
  if (reply.has_config()) self_.etcd().Offer(reply.config());
  silence_ = reply.reason();
  if (reply.outcome() != Reply::DONE) return;
  if (is_silent()) moved_at_ = self_.Now();
  heard_at_ = self_.Now();
  if (reply.report().run() != report_.run()) {
    Forget();
    failure_.clear();
    stranded_ = tail_given_up_ = false;
    next_order_ = {};
  }
  report_ = reply.report();
  if (report_.stored_epoch() != epoch_) {
    if (report_.trouble().empty()) next_beat_ = sent_at + kEagerPeriod;
  } else if (!released) {
    lease_until_ = sent_at + kTrustedLease;
  }
}

void Link::Forget() {
  head_.reset();
  matched_ = restarted_ = false;
  remedy_ = Order::APPEND;
  sent_floor_millis_ = 0;
}

void Link::Fail(std::string why) {
  failure_ = std::move(why);
  next_order_ = self_.Now() + kFailurePause;
  Forget();
}

std::string Link::trouble() const {
  if (!report_.trouble().empty()) return report_.trouble();
  if (!failure_.empty() || is_silent()) return failure_;
  const bool stuck = self_.Now() - moved_at_ > Allowance(self_.facts().sending_bytes);
  return stuck ? "it has stored nothing for several seconds" : "";
}

bool Link::is_longer() const {
  return head_ && !matched_ && !tail_given_up_ && report_.complete() && self_.facts().head < *head_;
}

// No member is ever further behind another. A pool that is has been put back from an older copy.
// Either node may have been restarted with less history.
bool Link::IsWithinHistory(const peer::Position& shorter, const peer::Position& longer) const {
  const uint64_t history_blocks = std::max(self_.facts().history_blocks, report_.history_blocks());
  return shorter < longer && longer.number() <= shorter.number() + history_blocks;
}

bool Link::GiveUpTail() {
  tail_given_up_ = self_.facts().sound && IsWithinHistory(self_.facts().head, report_.head());
  return tail_given_up_;
}

std::optional<uint64_t> Link::reading_from() const {
  if (!head_ || !(matched_ || restarted_) || report_.leaving()) return std::nullopt;
  if (is_silent() || !trouble().empty()) return std::nullopt;
  return head_->number();
}

bool Link::HasWork(const News& news) const {
  return !matched_ || *head_ < self_.facts().head || sent_floor_millis_ < news.floor_millis ||
         (report_.wants_pages() && self_.Now() >= next_pages_);
}

void Link::Ship(const News& news) {
  if (ordering_ || report_.stored_epoch() != epoch_ || is_silent()) return;
  if (!HasWork(news) || (news.may_pull && news.is_awaited && is_longer())) {
    moved_at_ = self_.Now();
    return;
  }
  if (self_.Now() < next_order_) return;
  // What a member has may have been answered. It is given up only once etcd says that it is out.
  // Where none can take its place, a tail that the primary, a member too, lacks was never answered.
  const bool is_last_resort = tail_given_up_ && news.is_last;
  if (remedy_ != Order::APPEND && news.is_awaited && report_.complete() && !is_last_resort) {
    stranded_ = self_.etcd().badge().committed() <= *head_ && report_.sound() &&
                IsWithinHistory(*head_, self_.facts().head);
    return Fail("the primary's history does not go on from where its own ends");
  }
  peer::Request request;
  Order& order = *request.mutable_order();
  order.set_kind(head_ ? remedy_ : Order::PROBE);
  order.set_epoch(epoch_);
  order.set_run(report_.run());
  order.set_sequence(++*news.sequence);
  if (head_) *order.mutable_head() = *head_;
  if (order.kind() == Order::REWIND) *order.mutable_target() = rewind_to_;
  if (order.kind() == Order::RESTART) *order.mutable_target() = self_.facts().head;
  *order.mutable_committed() = news.committed;
  order.set_floor_millis(news.floor_millis);
  order.set_with_versions(!matched_ || !report_.complete());
  order.set_as_last_resort(is_last_resort);
  ordering_ = true;
  auto done = [link = weak_from_this(), order](const Reply& reply) {
    if (const auto alive = link.lock()) alive->OnOrderReply(order, reply);
  };
  self_.world().Call(node_.address(), std::move(request), std::move(done));
}

void Link::OnOrderReply(const Order& order, const Reply& reply) {
  ordering_ = false;
  if (order.run() != report_.run()) return;
  switch (reply.outcome()) {
    case Reply::DONE:
      break;
    case Reply::NOT_KEPT:
      return OnNotKept(order, reply);
    case Reply::FAILED:
    case Reply::REFUSED:
      return Fail(reply.reason());
    default:
      next_order_ = self_.Now() + kRetryPause;
      return Forget();
  }
  report_ = reply.report();
  head_ = report_.head();
  remedy_ = Order::APPEND;
  matched_ = order.kind() == Order::APPEND;
  restarted_ = order.kind() == Order::RESTART;
  if (order.kind() == Order::PROBE) return;
  moved_at_ = self_.Now();
  failure_.clear();
  stranded_ = tail_given_up_ = false;
  page_error_ = reply.reason();
  if (!page_error_.empty()) next_pages_ = self_.Now() + kFailurePause;
  if (matched_) sent_floor_millis_ = order.floor_millis();
  const bool counts = matched_ && report_.complete();
  acked_ = counts ? *head_ : peer::Position();
  acked_floor_millis_ = counts ? order.floor_millis() : 0;
}

void Link::OnNotKept(const Order& order, const Reply& reply) {
  matched_ = restarted_ = false;
  const bool rewinds = order.kind() == Order::APPEND && reply.has_nearest();
  remedy_ = rewinds ? Order::REWIND : Order::RESTART;
  rewind_to_ = reply.nearest();
}

}  // namespace pangolin::replication
