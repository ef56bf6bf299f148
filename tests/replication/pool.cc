#include "tests/replication/pool.h"

#include <cstring>
#include <vector>

#include "server/daemon/replication/self.h"

namespace pangolin::replication {
namespace {

using peer::Order;
using peer::Position;
using peer::Reply;

struct Changes {
  uint64_t keys;
  Item item;
};

void Encode(const Commit& commit, peer::Entry& entry) {
  entry.set_epoch(commit.epoch);
  entry.set_first(commit.first);
  entry.set_end(commit.end);
  const Changes changes{commit.keys, commit.item};
  entry.set_changes(&changes, sizeof changes);
}

Commit Decode(const peer::Entry& entry) {
  Changes changes{};
  std::memcpy(&changes, entry.changes().data(), sizeof changes);
  return {entry.epoch(), static_cast<KeySet>(changes.keys), entry.first(), entry.end(),
          changes.item};
}

void SetRange(int key, peer::Range& range) {
  range.set_first({static_cast<char>('0' + key)});
  range.set_end({static_cast<char>('1' + key)});
}

int KeyOf(const peer::Range& range) { return range.first()[0] - '0'; }

}  // namespace

Position Commit::position() const {
  Position position;
  position.set_epoch(epoch);
  position.set_number(end);
  return position;
}

void Commit::ApplyTo(Items& items) const {
  for (int key = 0; key < kKeyCount; ++key) {
    if (Has(keys, key)) items[key] = item.value == 0 ? Item() : item;
  }
}

KeySet WantedBy(const Reply& reply) {
  KeySet keys = 0;
  for (const peer::Range& range : reply.wanted()) keys |= 1 << KeyOf(range);
  return keys;
}

Position Pool::head() const {
  return log.size() == unsettled ? base : log[log.size() - unsettled - 1].position();
}

Position Pool::end() const { return log.empty() ? base : log.back().position(); }

void Pool::BeginLog(const Position& position) {
  base = position;
  damaged_until.Clear();
  log.clear();
}

void Pool::Want(KeySet keys) {
  badge.set_complete(false);
  wanted |= keys;
}

void Pool::Append(const Commit& commit) {
  log.emplace_back(commit).before = items;
  commit.ApplyTo(items);
  last_version = std::max(last_version, commit.item.version);
  while (log.size() > std::max<size_t>(unsettled, 1) &&
         log.front().first + history_blocks < commit.end) {
    base = log.front().position();
    log.pop_front();
  }
}

void Pool::Write(const Commit& commit) {
  ++unsettled;
  Append(commit);
}

bool Pool::Recover(Timeline& time) {
  if (!badge.complete()) wanted = kAllKeys;
  if (unsettled == 0) return false;
  const std::vector<Commit> doubtful(log.end() - unsettled, log.end());
  log.resize(log.size() - std::exchange(unsettled, 0));
  items = doubtful.front().before;
  // Commits that share a key do not run side by side.
  KeySet dropped = 0;
  bool has_gap = false;
  for (const Commit& commit : doubtful) {
    if ((commit.keys & dropped) != 0 || time.Percent(50)) {
      dropped |= commit.keys;
    } else {
      Append(commit);
      has_gap |= dropped != 0;
    }
  }
  return has_gap;
}

Reply Pool::Read(const Position& after, int most,
                 google::protobuf::RepeatedPtrField<peer::Entry>& entries) const {
  if (after < std::max(base, damaged_until)) return ReplyWith(Reply::NOT_KEPT);
  const size_t settled = log.size() - unsettled;
  size_t next = settled;
  while (next > 0 && after < log[next - 1].position()) --next;
  if (const Position nearest = next == 0 ? base : log[next - 1].position(); nearest != after) {
    Reply reply = ReplyWith(Reply::NOT_KEPT);
    *reply.mutable_nearest() = nearest;
    return reply;
  }
  for (; next < settled && entries.size() < most; ++next) Encode(log[next], *entries.Add());
  return ReplyWith(Reply::DONE);
}

void Pool::AddPages(KeySet keys, Order& order) const {
  const Position reached =
      order.entries().empty() ? order.head() : Decode(*order.entries().rbegin()).position();
  if (reached != end()) return;
  for (int key = 0; key < kKeyCount; ++key) {
    if (!Has(keys & ~lost, key)) continue;
    peer::Page& page = *order.add_pages();
    SetRange(key, *page.mutable_range());
    if (items[key].value == 0) continue;
    peer::Record& record = *page.add_records();
    record.set_value(std::to_string(items[key].value));
    record.set_version(items[key].version);
    record.set_expire_millis(items[key].expire_millis);
  }
}

Reply::Outcome Pool::Extend(const Order& order) {
  if (is_full && order.entries_size() + order.pages_size() > 0) return Reply::FAILED;
  KeySet changed = 0;
  for (const peer::Entry& entry : order.entries()) {
    Append(Decode(entry));
    changed |= log.back().keys;
  }
  for (const peer::Page& page : order.pages()) {
    const int key = KeyOf(page.range());
    wanted &= ~(1 << key);
    if (Has(changed, key)) continue;
    items[key] = {};
    for (const peer::Record& record : page.records()) {
      items[key] = {std::stoull(record.value()), record.version(), record.expire_millis()};
    }
  }
  last_version = std::max(last_version, order.last_version());
  floor_millis = std::max(floor_millis, order.floor_millis());
  badge.set_complete(wanted == 0);
  return Reply::DONE;
}

Reply::Outcome Pool::Rewind(const Position& target) {
  if (target < std::max(base, damaged_until)) return Reply::NOT_KEPT;
  Want(0);
  for (; target < end(); log.pop_back()) Want(log.back().keys);
  return Reply::DONE;
}

Reply Pool::CarryOut(const Order& order) {
  if (!trouble.empty()) return ReplyWith(Reply::FAILED, trouble);
  Reply reply = ReplyWith(Reply::DONE);
  if (order.kind() == Order::APPEND) {
    reply.set_outcome(Extend(order));
  } else if (order.kind() == Order::REWIND) {
    reply.set_outcome(Rewind(order.target()));
  } else {
    Want(kAllKeys);
    BeginLog(order.target());
  }
  if (reply.outcome() == Reply::FAILED) reply.set_reason("its pool is full");
  for (int key = 0; key < kKeyCount; ++key) {
    if (Has(wanted, key)) SetRange(key, *reply.add_wanted());
  }
  return reply;
}

}  // namespace pangolin::replication
