// A model of what a node keeps durably: a few keys, a ring of history, and its badge.
#pragma once

#include <array>
#include <cstdint>
#include <deque>
#include <optional>
#include <string>

#include "server/daemon/replication/world.h"
#include "tests/replication/timeline.h"

namespace pangolin::replication {

inline constexpr int kKeyCount = 6;
using KeySet = uint32_t;  // a bit for each
inline constexpr KeySet kAllKeys = (1 << kKeyCount) - 1;
inline bool Has(KeySet keys, int key) { return (keys >> key & 1) != 0; }

struct Item {
  bool operator==(const Item&) const = default;

  uint64_t value = 0;  // no two writes have the same; 0 if there is no such key
  uint64_t version = 0;
  uint64_t expire_millis = 0;  // 0 for never
};
using Items = std::array<Item, kKeyCount>;

// One entry of the log. It gives each of its keys the same item.
struct Commit {
  [[nodiscard]] peer::Position position() const;
  void ApplyTo(Items& items) const;

  uint32_t epoch = 0;
  KeySet keys = 0;
  uint64_t first = 0;
  uint64_t end = 0;
  Item item;     // a deletion has only a version
  Items before;  // what recovery goes back to; it is not sent
};

struct Pool {
  // Where the durable part of the log ends, and where all of it does.
  [[nodiscard]] peer::Position head() const;
  [[nodiscard]] peer::Position end() const;
  [[nodiscard]] bool has_keys() const { return items != Items(); }

  void BeginLog(const peer::Position& position);
  // A write of its own, which is not part of the head until `unsettled` has come down.
  void Write(const Commit& commit);
  // Keeps some of the writes that were not settled. Returns whether one follows one that is lost.
  bool Recover(Timeline& time);

  // Adds up to `most` entries after `after`. DONE or NOT_KEPT.
  peer::Reply Read(const peer::Position& after, int most,
                   google::protobuf::RepeatedPtrField<peer::Entry>& entries) const;
  // Adds a page for each of `keys`, if the order leaves its receiver with all that they show.
  void AddPages(KeySet keys, peer::Order& order) const;
  peer::Reply CarryOut(const peer::Order& order);
  void Want(KeySet keys);

  uint64_t incarnation = 0;
  uint64_t history_blocks = 0;
  peer::Badge badge;  // with `complete`
  Items items;
  uint64_t last_version = 0;
  uint64_t floor_millis = 0;

  peer::Position base;           // the log begins just past it
  peer::Position damaged_until;  // no entry before it can be read
  std::deque<Commit> log;
  size_t unsettled = 0;

  KeySet wanted = 0;
  KeySet lost = 0;  // to damage, which leaves it unsound
  Millis refilled_at = Millis::max();
  bool is_full = false;
  bool is_slow = false;
  std::string trouble;

 private:
  void Append(const Commit& commit);
  peer::Reply::Outcome Extend(const peer::Order& order);
  peer::Reply::Outcome Rewind(const peer::Position& target);
};

// The ranges of a reply, as keys.
KeySet WantedBy(const peer::Reply& reply);

}  // namespace pangolin::replication
