// A pool of persistent objects that finds and repairs damage to itself.
#pragma once

#include <array>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/health.h>
#include <pangolin/object.h>
#include <pangolin/options.h>

namespace pangolin {

inline constexpr uint64_t kMinPoolBytes = uint64_t{64} << 20;
inline constexpr uint64_t kMinGrowthBytes = uint64_t{64} << 20;

struct FaultSite {
  uint64_t offset = 0;
  uint64_t length_bytes = 0;
};

// Every method but Close is safe to call from any number of threads.
class Pool {
 public:
  class Impl;

  // Makes a pool in a new file, or on a blank DAX device. A failure or crash leaves no file.
  // A size of 0 takes all of a device.
  // kAlreadyExists if `path` is a file or holds a pool; kInvalidArgument for a size out of range.
  static absl::StatusOr<std::unique_ptr<Pool>> Create(const std::string& path, uint64_t size_bytes,
                                                      const PoolOptions& options = {},
                                                      const PoolFormat& format = {});
  // Locks the pool against other processes and recovers it. A refused file is left untouched.
  // kNotFound if `path` is missing or a blank DAX device; kDataLoss if it is too damaged to open;
  // kUnavailable if the device does not give back its metadata. Upgrades an older format.
  // An open pool becomes read-only about a second after `path` has ceased to lead to its file.
  static absl::StatusOr<std::unique_ptr<Pool>> Open(const std::string& path,
                                                    const PoolOptions& options = {});

  explicit Pool(std::unique_ptr<Impl> impl);
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;
  ~Pool();

  // Stops the scrubber and records a clean shutdown. The destructor does so too, silently.
  absl::Status Close();

  // The object that Transaction::SetRoot last named, or kNull.
  [[nodiscard]] ObjectId root() const { return ObjectId{anchor(0)}; }
  [[nodiscard]] uint64_t anchor(size_t index) const;

  // The most that the slot of a new object holds. `size_bytes` is at most kMaxSlotObjectBytes.
  static uint64_t CapacityFor(uint64_t size_bytes);

  // The object where it lies in the pool, read-only, verified if the pool's policy says so. The
  // bytes are valid until a commit changes or frees it.
  //
  // A load that meets a media error waits for the page to be repaired, and then goes on. Only if
  // that fails does the thread get the signal. A system call given such bytes fails with EFAULT.
  absl::StatusOr<ObjectView> Get(ObjectId id);
  // Part of it. Verifies only as much of a large object as the range needs.
  absl::StatusOr<ObjectView> Get(ObjectId id, uint64_t offset, uint64_t length_bytes);

  // Copies an object out and verifies it under any policy, repairing it if need be. kDataLoss if
  // that fails; kUnavailable if it may succeed once the device answers.
  absl::StatusOr<ObjectView> Read(ObjectId id, ReadBuffer& buffer);
  // Read without the repair, so it never waits for a commit. Empty where Read has work to do.
  std::optional<ObjectView> TryRead(ObjectId id, ReadBuffer& buffer,
                                    Verification verification = Verification::kEveryAccess) const;
  [[nodiscard]] Verification verification() const;
  // Starts to fetch an object into the CPU's cache.
  void Prefetch(ObjectId id) const;

  // Visits every allocated object of up to kMaxSlotObjectBytes that verifies, until `visit` fails.
  absl::Status ForEachObject(absl::FunctionRef<absl::Status(ObjectId, ObjectView)> visit);
  // Objects that are beyond repair, or unreadable for now. Freeing one restores its columns'
  // protection.
  [[nodiscard]] std::vector<ObjectId> LostObjects() const;

  // Turns scattered free slots into about `wanted_bytes` of space for objects of any size.
  // `relocate` should call Transaction::Move on the objects it is given, fix what points to them,
  // and commit. Returns the bytes gained.
  absl::StatusOr<uint64_t> Compact(
      uint64_t wanted_bytes, absl::FunctionRef<absl::Status(std::span<const ObjectId>)> relocate);

  // Durably makes the pool `size_bytes` in all, while it is in use, and even if it is full.
  // Pointers from Get stay valid. A crash leaves the old size or the new. The present size does
  // nothing.
  //
  // kInvalidArgument for a step of less than kMinGrowthBytes, or one past the limit on zones.
  // kResourceExhausted if the disk, the device or the address space has no room, which leaves the
  // pool and its file as they were. kUnavailable if the pool is or has become read-only.
  absl::Status Grow(uint64_t size_bytes);

  // Takes time that does not depend on the pool's size.
  [[nodiscard]] PoolStatus GetStatus() const;
  [[nodiscard]] uint64_t free_bytes() const;
  // kUnavailable, with the cause, once the pool has become read-only.
  [[nodiscard]] absl::Status Writable() const;
  // The most recent faults since the pool was opened, newest first.
  [[nodiscard]] std::vector<FaultEvent> ListEvents(size_t limit) const;
  // Lets fault events name the region and key of an object. Same rules as PoolOptions::on_fault.
  void SetDescriber(std::function<void(ObjectView, FaultEvent&)> describer);

  // Verifies and repairs everything, at full speed, on the calling thread. On a disk that is the
  // device, not only its cache. kCancelled if stopped; kUnavailable if the device stops answering.
  absl::StatusOr<ScrubProgress> Scrub(ScrubObserver observer);

  // Stops waiting for the pages that are still unreadable: clears them, so that what they held is
  // beyond repair for good. Only an operator's explicit choice should call it.
  absl::Status GiveUpUnreadable();

  // Really damages the pool, and tells the repair code nothing. Returns what was hit.
  absl::StatusOr<FaultSite> InjectFault(FaultKind kind, FaultSite site, uint64_t seed);
  // A random place in use in `region`, which is neither kIndex nor kValue.
  absl::StatusOr<FaultSite> PickSite(Region region, uint64_t seed);
  // Where an object's bytes lie.
  absl::StatusOr<FaultSite> SiteOf(ObjectId id);

  // For the engine and its tests.
  [[nodiscard]] Impl& impl() const { return *impl_; }

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin
