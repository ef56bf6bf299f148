// The primary's dealings with one other node: heartbeats, and the orders that bring it up to date.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "server/daemon/replication/self.h"

namespace pangolin::replication {

// It lasts for one epoch at most. Replies that come after its end are dropped.
class Link : public std::enable_shared_from_this<Link> {
 public:
  // What the primary has to say now.
  struct News {
    peer::Position committed;
    uint64_t floor_millis = 0;
    bool may_pull = false;         // it has written nothing in this epoch
    bool is_awaited = false;       // answers wait for this node
    bool is_last = false;          // every other member is failing
    uint64_t* sequence = nullptr;  // of the epoch's last order, to any node
  };

  Link(Self& self, peer::Node node, Millis heard_at);

  // `heartbeat` lacks what is particular to this node.
  void Beat(const peer::Heartbeat& heartbeat);
  void Ship(const News& news);
  void MoveTo(const peer::Node& node);
  // For a member that cannot read the end of its own log. False if it may have been answered.
  bool GiveUpTail();

  [[nodiscard]] const peer::Node& node() const { return node_; }
  [[nodiscard]] const peer::Report& report() const { return report_; }
  [[nodiscard]] bool was_heard() const { return report_.run() != 0; }
  [[nodiscard]] bool is_silent() const { return self_.Now() - heard_at_ >= self_.silence(); }
  [[nodiscard]] Millis lease_until() const { return lease_until_; }
  // Why it is silent, if that is known.
  [[nodiscard]] const std::string& silence() const { return silence_; }
  // Why it answers and yet gets no further, if so.
  [[nodiscard]] std::string trouble() const;
  // Why it does not get the keys that it wants, if so.
  [[nodiscard]] const std::string& page_error() const { return page_error_; }

  // Whether its log is known to be a part of the primary's.
  [[nodiscard]] bool is_matched() const { return matched_; }
  // Whether its log ends past the primary's.
  [[nodiscard]] bool is_longer() const;
  // Whether it has every answered write, and the primary cannot read the rest for it.
  [[nodiscard]] bool is_stranded() const { return stranded_; }
  // What it has durably, with all the keys that go with that.
  [[nodiscard]] const peer::Position& acked() const { return acked_; }
  [[nodiscard]] uint64_t acked_floor_millis() const { return acked_floor_millis_; }
  // Where its next entry begins, if it is getting on.
  [[nodiscard]] std::optional<uint64_t> reading_from() const;

 private:
  [[nodiscard]] bool HasWork(const News& news) const;
  [[nodiscard]] bool IsWithinHistory(const peer::Position& shorter,
                                     const peer::Position& longer) const;
  void OnBeatReply(Millis sent_at, bool released, const peer::Reply& reply);
  void OnOrderReply(const peer::Order& order, const peer::Reply& reply);
  void OnNotKept(const peer::Order& order, const peer::Reply& reply);
  void Fail(std::string why);
  void Forget();

  Self& self_;
  peer::Node node_;
  const uint32_t epoch_;

  bool beating_ = false;
  Millis next_beat_{};
  uint64_t told_changes_ = 0;
  uint64_t told_successor_ = 0;
  Millis heard_at_;
  Millis lease_until_{};
  peer::Report report_;
  std::string silence_;

  bool ordering_ = false;
  Millis next_order_{};
  Millis next_pages_{};
  Millis moved_at_;  // when it last carried out an order, or had none
  std::optional<peer::Position> head_;
  bool matched_ = false;
  bool restarted_ = false;
  bool stranded_ = false;
  bool tail_given_up_ = false;
  peer::Order::Kind remedy_ = peer::Order::APPEND;  // what it needs before it can go on
  peer::Position rewind_to_;
  peer::Position acked_;
  uint64_t acked_floor_millis_ = 0;
  uint64_t sent_floor_millis_ = 0;
  std::string failure_;
  std::string page_error_;
};

}  // namespace pangolin::replication
