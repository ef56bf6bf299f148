// Tells calls whether this node may run them, and when their answers may leave.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include <grpcpp/channel.h>
#include <pangolin/internal/replica.h>

#include "server/daemon/net/concurrency_limit.h"
#include "server/daemon/replication/world.h"

namespace pangolin::server {

// The clock by which leases run. Unlike the steady one, it goes on while the machine sleeps.
replication::Millis BootTime();

// Safe to use from any thread. What a primary's calls use takes no lock.
class Tenure {
 public:
  struct Leave {
    void operator()(Tenure* tenure) const { --tenure->calls_; }
  };
  // A handover waits for the calls that hold one.
  using Pass = std::unique_ptr<Tenure, Leave>;

  // All that an answer may rest on.
  struct Ticket {
    uint32_t epoch = 0;
    uint64_t number = 0;
    uint64_t expired_millis = 0;
  };
  enum class Verdict : uint8_t { kYes, kNotYet, kDoubtful, kNever };

  // A server takes only so many calls on one connection, and gRPC would queue the rest for ever.
  struct Line {
    static constexpr int64_t kMostStreams = 1000;
    std::shared_ptr<grpc::Channel> channel;
    ConcurrencyLimit streams{kMostStreams};
  };
  // Where calls go that cannot run here.
  struct Route {
    std::string address;                     // empty if no primary is known
    std::shared_ptr<grpc::Channel> channel;  // may be null even so
    std::vector<std::shared_ptr<Line>>
        lines;  // for scans and watches; each connects when first used
  };

  // `stir` has the replication logic look at the store.
  Tenure(const Replica& replica, std::function<void()> stir)
      : replica_(replica), stir_(std::move(stir)) {}

  // Null unless a call may run here now. Sets the epoch under which it does.
  Pass Enter(uint32_t& epoch);
  [[nodiscard]] uint32_t epoch() const { return epoch_; }
  // Call it after the store has given the answer.
  Ticket Take(uint32_t epoch);
  // kDoubtful is kNotYet while a lease or every other member is missing.
  [[nodiscard]] Verdict Judge(const Ticket& ticket) const;
  [[nodiscard]] Route route() const;
  // What is wrong with the cluster, if anything is known to be.
  [[nodiscard]] std::string excuse() const;

  // It is told of each change, and whether that is one of the epoch or the route. It must be quick.
  void SetListener(std::function<void(bool is_turn)> listener);

  // These are for the node.

  void Show(const replication::View& view);
  void SetRoute(Route route);
  void SetExcuse(std::string excuse);
  [[nodiscard]] bool busy() const { return calls_ != 0; }

 private:
  void Tell(bool is_turn);

  const Replica& replica_;
  const std::function<void()> stir_;

  std::atomic<uint32_t> epoch_ = 0;
  std::atomic<bool> admits_ = false;
  std::atomic<bool> takes_writes_ = false;
  std::atomic<uint64_t> committed_ = 0;
  std::atomic<uint64_t> floor_millis_ = 0;
  std::atomic<replication::Millis> lease_until_{};
  alignas(64) std::atomic<int> calls_ = 0;

  alignas(64) mutable std::mutex mutex_;
  Route route_;
  std::string excuse_;
  std::function<void(bool)> listener_;
};

}  // namespace pangolin::server
