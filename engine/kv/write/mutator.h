// Carries out puts and deletes within the workspace's transaction.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include <absl/status/statusor.h>

#include "engine/kv/read/request.h"
#include "engine/kv/write/workspace.h"

namespace pangolin::kv {

class Mutator {
 public:
  struct Options {
    uint64_t now_millis = 0;
    std::optional<Link> link;  // the key's, if that is known; for a request of one operation
    std::span<const ObjectId> drafts;  // for each operation: its value, if that is written already
    bool squeeze = false;              // waste space in a slot rather than fail
  };

  Mutator(Workspace& space, uint64_t max_transaction_bytes)
      : space_(space), max_transaction_bytes_(max_transaction_bytes) {}

  // On an error the transaction must be aborted, unless changed() is false.
  absl::Status Run(const Request& request, const Options& options);
  [[nodiscard]] bool changed() const { return changed_; }
  // Whether the transaction should take another request.
  [[nodiscard]] bool HasRoom() const {
    return space_.transaction.HasLogRoom() &&
           space_.transaction.memory_bytes() <= max_transaction_bytes_ / 2;
  }

  // Removes the record's key, and leaves its entry in the expiry index. Returns false, with nothing
  // changed, if the index of keys does not lead to it now.
  absl::StatusOr<bool> RemoveExpired(ObjectId id, const RecordView& record);

  // Counts the records and pieces that have been written with a time to live.
  [[nodiscard]] uint64_t expiring_work() const { return expiring_work_; }

 private:
  // What a key holds before the write.
  struct Old {
    Link link;
    std::optional<RecordView> record;  // empty if it is absent or lost
    size_t record_bytes = 0;
    absl::Status loss;  // why it is not known what the key holds
  };

  // Only a record that may be overwritten is worth a micro-buffer.
  absl::StatusOr<Old> FindOld(std::string_view key, std::optional<Link> link, bool open);
  // Running backups need it before anything of it changes.
  void Preserve(std::string_view key, const Old& old) {
    if (old.link) space_.snapshots.Preserve(space_.reader, key, old.record);
  }
  absl::Status Put(const Request& request, size_t index, const Options& options);
  absl::Status Delete(const Request& request, size_t index, const Options& options);
  absl::StatusOr<ObjectId> WriteRecord(const ValueLayout& layout, const Old& old, Stamp stamp,
                                       bool squeeze);
  absl::StatusOr<ObjectId> AdoptDraft(ObjectId draft, Stamp stamp);
  absl::Status FreePieces(const Old& old);
  absl::Status Drop(const Old& old);
  absl::Status Unschedule(const Old& old);
  void Count(std::string_view key, Link from, Link to);
  absl::Status Relink(std::string_view key, Link from, Link to);

  Workspace& space_;
  const uint64_t max_transaction_bytes_;
  ReadBuffer buffer_;
  bool changed_ = false;
  uint64_t expiring_work_ = 0;
};

}  // namespace pangolin::kv
