// Takes down what one writer's transaction does to keys, and adds that to the history as it
// commits.
#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <absl/functional/function_ref.h>

#include "engine/kv/history/change.h"
#include "engine/kv/history/history.h"

namespace pangolin::kv {

// A value that is too large for its commit's entry, and has been recorded before it.
struct ValueAhead {
  uint64_t block = 0;  // the first; zero if the pool does not keep it
  std::shared_ptr<const std::string> copy;
};

// With no history and no watcher, all that it costs is a list of views.
class Recorder {
 public:
  // Unless it `may_wait`, a commit fails that would have to wait for other nodes.
  Recorder(Pool& pool, History& history, bool may_wait)
      : pool_(pool), ring_(history.ring()), feed_(history.feed()), may_wait_(may_wait) {}

  // The views and `ahead` must last until the transaction ends.
  void NotePut(std::string_view key, std::string_view value, uint64_t version,
               uint64_t expire_millis, const ValueAhead* ahead);
  void NoteDelete(std::string_view key) {
    changes_.push_back({.kind = Change::Kind::kDelete, .key = key});
    noted_bytes_ += key.size();
  }
  void NoteExpiry(std::string_view key);
  void EndRequest() {
    if (!changes_.empty()) changes_.back().ends_request = true;
  }
  // Ends every watch that gets here, since keys have gone that nobody can name.
  void NoteBreak() { is_break_ = true; }

  // Whether the entry is well short of what the other nodes' histories can hold. A replica's
  // commits note nothing, and have no window.
  [[nodiscard]] bool HasRoom() const {
    constexpr uint64_t kMostFixedBytes = 32;
    return changes_.empty() ||
           (noted_bytes_ + changes_.size() * kMostFixedBytes) * 4 / kBlockBodyBytes <
               feed_.leash().window_blocks();
  }

  // For the serial writer, outside a transaction. Calls `between` after each slice.
  absl::StatusOr<ValueAhead> WriteAhead(std::string_view value,
                                        absl::FunctionRef<absl::Status()> between);
  // Follows the request that wrote them, however it has ended.
  void EndValuesAhead() { feed_.EndValues(); }

  // The steps of a commit. The first may fail it, and the second comes with the claims marked.
  absl::Status Prepare(Transaction& transaction);
  void Publish();
  void End(bool published);

 private:
  [[nodiscard]] bool is_empty() const { return changes_.empty() && !is_break_; }
  void Encode();
  void MakeEntry();
  absl::StatusOr<Feed::Ticket> ReserveUsable(uint64_t blocks);

  Pool& pool_;
  Ring& ring_;
  Feed& feed_;
  const bool may_wait_;

  std::vector<StoredChange> changes_;
  std::vector<const ValueAhead*> aheads_;  // of those changes that have one
  std::deque<std::string> expired_keys_;
  uint64_t noted_bytes_ = 0;  // of keys and values
  bool is_break_ = false;

  std::string bytes_;
  std::shared_ptr<Entry> entry_;
  std::optional<Feed::Ticket> ticket_;
};

}  // namespace pangolin::kv
