// A read-only mapping of a pool, for the pointers that the library hands out.
#pragma once

#include <cstdint>
#include <memory>
#include <set>

#include <absl/status/status.h>

#include "engine/media/mapping.h"
#include "engine/media/media.h"

namespace pangolin {

// Not thread-safe.
class DirectView {
 public:
  DirectView(const BackingFile& file, Media::LoadRepair repair);

  // Only a view with pages of its own can Show.
  absl::Status Map(bool with_own_pages);
  absl::Status FollowFile();
  [[nodiscard]] const Mapping& mapping() const { return *mapping_; }

  // A concealed page faults, and on a DAX device so do the others of its 2 MiB.
  absl::Status Conceal(uint64_t page);
  void Reveal(uint64_t page);

  // See PageCache.
  void Show(uint64_t page, const Page* contents);
  void Unshow(uint64_t page);

 private:
  [[nodiscard]] Range UnitOf(uint64_t offset) const;
  [[nodiscard]] int ProtectionOf(uint64_t page) const;

  const BackingFile& file_;
  const FaultWatch::Rescue rescue_;
  std::unique_ptr<Mapping> mapping_;
  std::set<uint64_t> concealed_;
  std::set<uint64_t> substituted_;  // anonymous pages, which stand in for the file's
};

}  // namespace pangolin
