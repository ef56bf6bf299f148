// Copies the records of a snapshot in key order, a slice at a time.
#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include <absl/status/status.h>

#include "engine/kv/backup/encoder.h"
#include "engine/kv/backup/snapshot.h"
#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

// It holds the store still for one slice, and between slices holds and pins nothing.
class Walk {
 public:
  // A slice ends with its leaf, or with the entry that takes it past this.
  static constexpr size_t kSliceBytes = 128 * kKiB;

  Walk(SerialWorkspace& space, Snapshot& snapshot) : space_(space), snapshot_(snapshot) {}

  // Appends the entries of the next slice. The walk must not be done.
  absl::Status AddSlice(std::string& out);

  [[nodiscard]] bool done() const { return !place_.next; }
  // Whether it has stopped in mid-value, so that no other entry may follow yet.
  [[nodiscard]] bool in_value() const { return place_.encoder.in_value(); }
  [[nodiscard]] const BackupCounts& counts() const { return place_.encoder.counts(); }

 private:
  struct Place {
    std::optional<std::string> next = "";  // the least key that is left, or the unfinished one
    Encoder encoder;
  };

  absl::Status ReadLeaf(Reader& reader, Place& place, std::string& out);
  absl::Status ReadCell(Reader& reader, Cell cell, size_t limit_bytes, Encoder& encoder,
                        std::string& out);

  SerialWorkspace& space_;
  Snapshot& snapshot_;
  Place place_;
  ReadBuffer buffer_;
  // Lost keys of the slice, which another copy of the store may have.
  std::vector<std::string> to_mend_;
  std::set<std::string, std::less<>> tried_;
};

}  // namespace pangolin::kv
