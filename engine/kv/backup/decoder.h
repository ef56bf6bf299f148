// Reads the entries of a backup, and checks that they make sense together.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>
#include <pangolin/backup.h>

#include "engine/kv/backup/copier.h"
#include "engine/kv/backup/frames.h"
#include "engine/kv/backup/layout.h"

namespace pangolin::kv {

// Errors are those of Restore. After one, it must not be used again.
class Decoder {
 public:
  explicit Decoder(BackupSource source) : frames_(source) {}

  // Call this first, once.
  absl::StatusOr<BeginEntry> Begin();
  [[nodiscard]] const std::optional<SourceRoom>& source_room() const { return source_room_; }
  // The next record, or none once the end of the file has been verified.
  absl::StatusOr<std::optional<StampedRecord>> Next();

  // Of what has been read so far.
  [[nodiscard]] const RestoreReport& report() const { return report_; }

 private:
  struct Entry {
    EntryKind kind;
    std::string_view body;  // lasts until the next is read
  };

  // Skips the optional ones.
  absl::StatusOr<Entry> ReadEntry();
  // Empty if it is withdrawn.
  absl::StatusOr<std::optional<StampedRecord>> ReadRecord(std::string_view body);
  void NoteLostKey(std::string_view body);
  absl::Status NoteLostRange(std::string_view body);
  absl::Status End(std::string_view body);

  FrameReader frames_;
  uint64_t last_version_ = 0;
  std::optional<SourceRoom> source_room_;
  RestoreReport report_;
};

}  // namespace pangolin::kv
