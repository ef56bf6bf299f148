// The situations that a batch of runs must reach. The first are those in which other systems have
// lost data.
#pragma once

#include <array>
#include <cstdint>

namespace pangolin::replication {

enum class Seen : uint8_t {
  kLoneSurvivor,
  kUnconfirmedRemoval,
  kStaleCandidate,
  kSecondFailover,
  kLostTail,
  kReplacedJoiner,
  kCrashInCatchUp,
  kUnreplicatedRead,
  kDeposedReader,
  kPowerCut,
  kPassedOnInDoubt,
  kRestoreNoticed,
  kSlowSuccessor,
  kFullReplica,
  kGap,
  kCopyOutrun,
  kPull,
  kRewind,
  kRefill,
  kLastResort,
  kLateSwap,
  kRacingInit,
  kForeignPool,
  kForce,
  kRemoval,
  kAnswer,
  kCount
};

inline constexpr std::array kSeenNames = {
    "a primary hears none of its members",
    "a write waits while a removal is on its way to etcd",
    "a stale copy asks etcd for the next epoch",
    "a second failover, to a node with answered writes past its commit mark",
    "one of the last two members loses an unsynced tail",
    "a delayed swap admits a pool that has been replaced",
    "a member crashes with the epoch stored, but not its entries",
    "a read has seen an unreplicated write when its epoch ends",
    "a deposed primary executes a read",
    "all lose power while their logs differ",
    "a write that was passed on is applied and never answered",
    "a node finds etcd restored",
    "a primary's clock is before an expiry that was shown",
    "a replica's pool is full",
    "recovery leaves a gap among parallel commits",
    "the history runs out during a copy",
    "a new primary takes a member's longer tail",
    "a diverged tail is cut",
    "a node that has lost keys is refilled",
    "one of the last two members gives up a tail that it cannot read",
    "a swap lands after it has timed out",
    "an init loses a race",
    "a foreign pool runs beside the cluster",
    "force-primary takes effect",
    "a node is removed",
    "a call is answered"};
static_assert(kSeenNames.size() == static_cast<size_t>(Seen::kCount));

struct Tally {
  void Note(Seen seen, bool happened = true) { counts[static_cast<size_t>(seen)] += happened; }

  std::array<uint64_t, kSeenNames.size()> counts{};
};

}  // namespace pangolin::replication
