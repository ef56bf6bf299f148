// Wraps a stream of bytes in checksummed frames, and unwraps it.
//
// Each check covers all of the file before it, so a frame holds only in its own place. It leaves
// out the earlier checks: a CRC that runs over its own value forgets all that came before.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>
#include <pangolin/backup.h>

namespace pangolin::kv {

class FrameWriter {
 public:
  // The next bytes of the file: the preamble if it is due, and a frame unless `payload` is empty.
  std::string Wrap(std::string_view payload);

 private:
  void Append(std::string_view bytes, std::string& out);

  bool begun_ = false;
  uint64_t check_ = 0;
};

// Hands out only bytes whose frame has been verified. Errors are those of Restore.
class FrameReader {
 public:
  explicit FrameReader(BackupSource source) : source_(source) {}

  absl::Status ReadPreamble();
  // The view lasts until the next call.
  absl::StatusOr<std::string_view> Read(size_t bytes);
  absl::Status ExpectEnd();

  // The error for a file that is wrong in the frame that was read last.
  [[nodiscard]] absl::Status Damaged(std::string_view how) const;

 private:
  // Returns how much of `out` the file had left to fill.
  absl::StatusOr<size_t> FillSome(std::span<char> out);
  absl::Status Fill(std::span<char> out);
  absl::Status Verify(std::string_view head, std::string_view payload);
  absl::Status ReadFrame();

  BackupSource source_;
  uint64_t offset_ = 0;
  uint64_t frame_offset_ = 0;
  uint64_t check_ = 0;
  std::string payload_;
  std::string_view unread_;  // of payload_
  std::string joined_;       // bytes that span frames
};

}  // namespace pangolin::kv
