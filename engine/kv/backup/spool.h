// A queue of bytes from the store's writer to a backup, of any length in bounded memory.
#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>

#include <absl/status/status.h>
#include <pangolin/backup.h>

#include "engine/base/bytes.h"
#include "engine/media/file/descriptor.h"

namespace pangolin::kv {

// The queue is cut into blocks. The newest are in memory, and older ones in a file that has no
// name, so that no crash can leave it behind. One thread may add while another takes.
//
// The side that adds gets no errors: they end the queue, free all it holds, and go to the taker.
class Spool {
 public:
  explicit Spool(const BackupOptions& options);

  // What is appended can be taken only once it is committed.
  void Append(std::string_view bytes);
  void Commit();
  void RollBack();
  void Fail(const absl::Status& why);
  [[nodiscard]] bool failed() const;

  // Appends up to a block of committed bytes to `out`. Only if that is none is the place in the
  // queue sure to be one where a commit ended.
  absl::Status Take(std::string& out);

 private:
  // In the file each is followed by its checksum, since a frame's would bless whatever came back.
  static constexpr uint64_t kStrideBytes = 64 * kKiB;
  static constexpr uint64_t kBlockBytes = kStrideBytes - sizeof(uint32_t);

  absl::Status SpillOldest();
  absl::Status Load(const Descriptor& file, uint64_t index, std::string& block) const;
  void FailLocked(const absl::Status& why);

  const size_t max_blocks_;
  const std::string folder_;

  mutable std::mutex mutex_;
  absl::Status failure_;
  uint64_t taken_bytes_ = 0;
  uint64_t committed_bytes_ = 0;
  uint64_t first_in_memory_ = 0;
  std::deque<std::string> blocks_{1};  // all but the last are full, and that one never is
  std::shared_ptr<Descriptor> file_;   // shared, so that it can be read without the lock
};

}  // namespace pangolin::kv
