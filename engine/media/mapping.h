// A mapping of a whole file or device, whose faults Guarded catches.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/health.h>

#include "engine/media/fault_guard.h"
#include "engine/media/file/backing_file.h"

namespace pangolin {

// A file that outgrows its mapping is mapped again, elsewhere. The earlier windows stay, and show
// the same bytes, so no address ever goes bad and nothing need be reserved for a pool that never
// grows. Only durability() is thread-safe.
class Mapping {
 public:
  enum class Mode {
    kReadWrite,
    kReadOnly,
    kPrivate,  // read-only too, but a page that is unprotected and stored to is this window's own
  };

  static absl::StatusOr<std::unique_ptr<Mapping>> Map(const BackingFile& file, Mode mode,
                                                      const FaultWatch::Rescue* rescue = nullptr);

  Mapping(const BackingFile& file, Mode mode, const FaultWatch::Rescue* rescue)
      : file_(file), mode_(mode), rescue_(rescue) {}
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping();

  // Of the newest window. Null for an empty file.
  [[nodiscard]] std::byte* base() const {
    return windows_.empty() ? nullptr : windows_.back().base;
  }
  // What makes a store to this file durable.
  [[nodiscard]] Durability durability() const { return durability_; }
  [[nodiscard]] std::vector<uint64_t> TakeSignalledPages() const;

  // Makes base() reach the end of a file that has grown. A new window has no page protected.
  absl::Status FollowFile();
  // Where each window that reaches the page has it.
  [[nodiscard]] std::vector<std::byte*> AddressesOf(uint64_t page) const;
  // mprotect, in every window.
  absl::Status Protect(Range pages, int protection);

 private:
  struct Window {
    std::byte* base = nullptr;
    size_t length_bytes = 0;
    bool from_libpmem = false;
    std::unique_ptr<FaultWatch> watch;
  };

  absl::Status MapWithLibpmem();
  absl::Status MapDirectly(uint64_t length_bytes);
  absl::Status WatchNewest();
  void UnmapNewest();

  const BackingFile& file_;
  const Mode mode_;
  const FaultWatch::Rescue* const rescue_;
  Durability durability_ = Durability::kMsync;
  std::vector<Window> windows_;
};

}  // namespace pangolin
