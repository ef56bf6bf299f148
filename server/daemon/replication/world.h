// All that the replication logic can see and do. The daemon and the simulator each provide one.
#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <optional>
#include <string>

#include <absl/status/statusor.h>

#include "server/daemon/replication/terms.h"

namespace pangolin::replication {

// About this node's store. They are fresh at each call into the machine.
struct Facts {
  peer::Position head;       // all up to here is durable; epoch 0 if there is no log
  bool empty = false;        // it has no key, and has never left a cluster
  bool complete = false;     // as Badge's
  bool sound = true;         // as Heartbeat's
  bool wants_pages = false;  // always, while it is not complete
  bool busy = false;         // calls that were admitted have yet to be answered
  std::string trouble;       // why it can store nothing
  uint64_t pool_bytes = 0;
  uint64_t needed_bytes = 0;  // of a pool that is to hold a copy
  uint64_t history_blocks = 0;
  uint64_t sending_bytes = 0;  // of the largest order that is on its way
  uint64_t key_count = 0;
  uint64_t keys_copied = 0;
  uint64_t time_millis = 0;     // the store's
  uint64_t floor_millis = 0;    // that time never falls below this, even after a restart
  uint64_t expired_millis = 0;  // the latest expiry that an answer may rest on
};

// What calls go by. An answer may leave once, under the epoch that admitted its call, `committed`
// covers the log that it saw, `floor_millis` the expiries that it saw, and the lease has not
// lapsed.
struct View {
  bool operator==(const View&) const = default;

  uint32_t epoch = 0;  // 0 unless this node serves
  bool admits = false;
  bool takes_writes = false;  // another member is there to acknowledge them
  uint64_t committed = 0;
  uint64_t floor_millis = 0;
  Millis lease_until{};

  // No write may take the log more than `window_blocks` past `keep_from`.
  uint64_t keep_from = 0;
  uint64_t window_blocks = 0;
  uint64_t room_bytes = 0;  // beside the history: the most that two members have

  std::string primary_address;  // if that is another node, and calls may go there
};

// No method waits. Each callback runs once, later, as a call into the machine that Tick follows.
class World {
 public:
  using Done = std::function<void(const absl::Status&)>;
  using Replied = std::function<void(peer::Reply)>;
  using Value = std::optional<peer::Config>;
  using Answered = std::function<void(const absl::StatusOr<Value>&)>;

  virtual ~World() = default;

  [[nodiscard]] virtual Millis Now() const = 0;
  [[nodiscard]] virtual const Facts& facts() const = 0;
  // It takes effect before anything that is asked for afterwards.
  virtual void Show(const View& view) = 0;
  // Sets the store's time to the primary's, or to its floor if that is later.
  virtual void FollowTime(uint64_t millis) = 0;

  // Unless `surely`, it may give a value that etcd held long ago.
  virtual void ReadEtcd(bool surely, Answered done) = 0;
  // Gives what etcd holds afterwards. After an error it may still land, at any time.
  virtual void SwapEtcd(const Value& expected, const peer::Config& next, Answered done) = 0;

  // An APPEND is first filled from the log after its `head`. If that does not go on from there,
  // nothing is sent, and the reply is NOT_KEPT with no report.
  virtual void Call(const std::string& address, peer::Request request, Replied done) = 0;
  // Answers a Pull or a Read from the store.
  virtual void LookUp(peer::Request request, Replied done) = 0;

  // These run one at a time, in order. What each has done is durable, and its callback has run,
  // before the next begins.

  // Begins a log at epoch 1 for the keys that the store has, and saves a badge with epoch 0.
  virtual void Found(uint64_t cluster, Done done) = 0;
  // Ends the writes of any other epoch first. The store keeps `complete` itself: it is false, and
  // the log empty, once the badge names a new cluster.
  virtual void Save(const peer::Badge& badge, Done done) = 0;
  // Lets the store take writes of its own.
  virtual void Lead(uint32_t epoch, Done done) = 0;
  virtual void SaveFloor(uint64_t millis, Done done) = 0;
  // Takes the next version far past any that another copy of the store may have given out.
  virtual void SkipVersions(Done done) = 0;
  // Gives up keys that were lost without a name, and is then not complete.
  virtual void Refill(Done done) = 0;
  // DONE, FAILED, or NOT_KEPT for a REWIND that the log does not reach.
  virtual void CarryOut(peer::Order order, Replied done) = 0;
};

}  // namespace pangolin::replication
