// Carries out puts and deletes within a workspace's transaction.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>
#include <utility>

#include <absl/status/statusor.h>

#include "engine/kv/read/request.h"
#include "engine/kv/write/expiry_index.h"
#include "engine/kv/write/judge.h"

namespace pangolin::kv {

// A large value that has been written before its commit.
struct Draft {
  ObjectId record = ObjectId::kNull;
  ValueAhead in_history;
};

class Mutator {
 public:
  struct Options {
    const Hint* hint = nullptr;     // for a request of one operation
    uint64_t likely_puts = 0;       // in the rest of the transaction
    std::span<const Draft> drafts;  // for each operation: its value, if that is written already
    bool squeeze = false;           // waste space in a slot rather than fail
  };

  Mutator(Workspace& space, ExpiryIndex& expiry, uint64_t max_transaction_bytes)
      : space_(space), expiry_(expiry), max_transaction_bytes_(max_transaction_bytes) {}

  // Begins the workspace's transaction, for requests.
  void Begin() {
    space_.Begin();
    time_.Forget();
  }
  // On an error the transaction must be aborted, unless changed() is false. The same holds if the
  // reader has stumbled, whatever it returns.
  absl::Status Run(const Request& request, const Options& options);
  [[nodiscard]] bool changed() const { return changed_; }
  // Whether the transaction should take another request.
  [[nodiscard]] bool HasRoom() const {
    return space_.HasLogRoom() && space_.memory_bytes() <= max_transaction_bytes_ / 2 &&
           space_.recorder().HasRoom();
  }

  // Removes the record's key, and leaves its entry in the expiry index. Returns false, with nothing
  // changed, if the index of keys does not lead to it now.
  absl::StatusOr<bool> RemoveExpired(ObjectId id, const RecordView& record);

  // The records and pieces that have been written with a time to live since the last call.
  uint64_t TakeExpiringWork() { return std::exchange(expiring_work_, 0); }

 private:
  absl::Status CheckLeash(const Request& request, const Options& options) const;
  absl::Status RunMirrored(const Request& request, const Options& options);
  absl::Status RunOne(const Request& request, const Options& options);
  absl::Status RunSeveral(const Request& request, const Options& options);
  // These two are for an operation that has been judged.
  absl::Status Put(const Request& request, size_t index, const Hint& hint, const Old& old,
                   const Options& options);
  absl::Status Delete(const Hint& hint, const Old& old, bool found);
  absl::Status Remove(const Hint& hint, const Old& old);

  // Takes the claims that can be known beforehand, and then tells the observers.
  absl::Status BeginChange(std::string_view key, const Old& old, bool relinks, bool expires);
  absl::StatusOr<ObjectId> WriteRecord(const ValueLayout& layout, const Old& old, Stamp stamp,
                                       bool in_place);
  absl::StatusOr<ObjectId> AdoptDraft(ObjectId draft, Stamp stamp);
  absl::Status FreePieces(const Old& old);
  absl::Status Drop(const Old& old);
  void Count(std::string_view key, Link from, Link to);
  absl::Status Relink(const Hint& hint, Link from, Link to);

  Workspace& space_;
  ExpiryIndex& expiry_;
  const uint64_t max_transaction_bytes_;
  const Leash& leash_ = space_.history().feed().leash();
  LazyTime time_{space_.store().clock()};
  KeyFinder finder_{space_};
  Judge judge_{space_, finder_, time_};
  TreeWriter reaped_keys_{kKeyTree, space_};

  // Of the request that is running.
  uint64_t start_millis_ = 0;  // from which its times to live count
  bool mirrors_ = false;
  bool changed_ = false;
  uint64_t expiring_work_ = 0;
};

}  // namespace pangolin::kv
