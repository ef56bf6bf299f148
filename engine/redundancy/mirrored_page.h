// One page of state that can be replaced atomically, even if a page is lost in the same crash.
#pragma once

#include <array>
#include <cstdint>

#include <absl/status/status.h>

#include "engine/base/bytes.h"

namespace pangolin {

struct Volume;

// Kept four times: two neighbouring pages, in each copy of the metadata. A write replaces one pair
// and then the other, so two whole pages, far apart, exist at every moment. Not thread-safe.
class MirroredPage {
 public:
  MirroredPage(Volume& volume, uint64_t offset) : volume_(volume), offset_(offset) {}

  // Finds the newest page that verifies. Returns false if none does. A copy that differs from it
  // only within the first `changing_bytes` may be a write that was cut short, and is no fault.
  bool Load(size_t changing_bytes = 0);
  // Whether Load passed over a copy that may be read again.
  [[nodiscard]] bool may_be_hidden() const { return may_be_hidden_; }
  // Begins with a RecordFrame.
  [[nodiscard]] const Page& contents() const { return contents_; }

  // Makes all four pages the same. Must follow Load before any Write.
  absl::Status Restore(bool report);

  // Takes a page that begins with room for a RecordFrame.
  absl::Status Write(Bytes page);

 private:
  [[nodiscard]] std::array<uint64_t, 4> Places() const;

  Volume& volume_;
  const uint64_t offset_;
  Page contents_{};
  std::array<bool, 4> excused_{};  // by Load: no fault, or one that is counted as a media error
  bool may_be_hidden_ = false;
};

}  // namespace pangolin
