// What the stages of one pass of an audit share.
#pragma once

#include <cstdint>
#include <string_view>

#include <absl/functional/function_ref.h>
#include <absl/status/status.h>

#include "engine/kv/audit/doubt_keeper.h"
#include "engine/kv/audit/tally.h"
#include "engine/kv/write/expiry_index.h"
#include "engine/kv/write/serial_workspace.h"

namespace pangolin::kv {

class AuditPass {
 public:
  // It observes the writers for as long as it lives. Neither end may have the workspace's lock.
  AuditPass(SerialWorkspace& space, ExpiryIndex& expiry, DoubtKeeper& keeper,
            absl::FunctionRef<bool()> go_on);
  AuditPass(const AuditPass&) = delete;
  AuditPass& operator=(const AuditPass&) = delete;
  ~AuditPass();

  [[nodiscard]] SerialWorkspace& space() const { return space_; }
  [[nodiscard]] ExpiryIndex& expiry() const { return expiry_; }
  Tally& tally() { return tally_; }

  // Call it between slices, with no lock held. kCancelled if the audit is to stop.
  absl::Status Yield() const;

  // Commits what `change` does, with the doubts. Needs the workspace's lock and an empty
  // transaction.
  absl::Status Mend(absl::FunctionRef<absl::Status()> change);
  // Records a fault event. `id` and `key` are empty where the fault has none.
  void Report(ObjectId id, std::string_view key, bool repaired);
  // Something could not be seen or mended, so the pass must draw no conclusion.
  void Obstruct(const absl::Status& why) { obstacle_.Update(why); }
  [[nodiscard]] absl::Status obstacle() const;

  // These need the workspace's lock.
  void Rebuild(KeyRange range, bool contradicted);
  void DeclareTorn(ObjectId id, std::string_view key);
  // If the record is newer than the store, which only a torn one has, makes the store catch up.
  void CoverVersion(ObjectId id, const RecordView& record);

  [[nodiscard]] uint64_t repaired() const { return repaired_; }
  // Whether it has found anything, so that another pass must verify the outcome.
  [[nodiscard]] bool found_any() const { return found_any_; }
  void NoteFinding() { found_any_ = true; }

 private:
  SerialWorkspace& space_;
  ExpiryIndex& expiry_;
  DoubtKeeper& keeper_;
  Tally tally_;
  absl::FunctionRef<bool()> go_on_;
  const uint64_t unreadable_meetings_;
  absl::Status obstacle_;
  uint64_t repaired_ = 0;
  bool found_any_ = false;
};

// Empty unless the object is a record whose fields agree with each other.
std::optional<RecordView> SoundRecord(ObjectView object);

}  // namespace pangolin::kv
