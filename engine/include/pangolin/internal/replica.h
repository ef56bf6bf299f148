// Makes a store one of several copies. It is for pangolind alone, and is not installed.
#pragma once

#include <compare>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/store.h>

namespace pangolin {

// A cluster's tags are below this, and rise with its epochs. Those of a store on its own are not.
inline constexpr uint32_t kFirstOwnTag = uint32_t{1} << 31;

// The log is the store's history, with the same numbers in every copy. This lies just past an
// entry.
struct LogPosition {
  auto operator<=>(const LogPosition&) const = default;

  uint32_t tag = 0;  // 0 if there is no log
  uint64_t number = 0;
};

struct ShippedEntry {
  uint32_t tag = 0;
  uint64_t first = 0;
  uint64_t end = 0;
  std::string changes;              // empty if keys have gone that nobody can name
  std::vector<std::string> values;  // those too large to lie among the changes
};

// It includes `first` and not `end`. An empty `end` means no bound.
struct KeySpan {
  std::string first;
  std::string end;
};

// Every record of a span, expired or not, with its expiry in store time.
struct RecordPage {
  KeySpan span;
  std::vector<ScanEntry> records;
};

// From its making on, the store takes no writes but between Lead and StopWrites. It must outlive
// every call to the store.
class Replica {
 public:
  class Impl;

  struct Hooks {
    // The head has moved on. It runs on a writer's thread, with locks held.
    std::function<void()> on_entry;
    // Gets a span from another copy as of `head`, for a key that is lost here. No write runs
    // meanwhile. kDataLoss if no copy has it.
    std::function<absl::StatusOr<RecordPage>(const KeySpan&, LogPosition head)> fetch;
  };

  // What the other copies allow the writers.
  struct Limits {
    uint64_t committed = 0;  // every member has the log this far
    uint64_t keep_from = 0;  // other nodes still read it from here; writers wait a while for them
    uint64_t window_blocks = 0;  // the shortest history of a member
    uint64_t spare_bytes = 0;    // puts leave so much of the pool free
    bool may_wait = false;       // there is hope that `committed` moves on; else writes are refused
  };

  Replica(Store& store, Hooks hooks);
  Replica(const Replica&) = delete;
  Replica& operator=(const Replica&) = delete;
  ~Replica();

  // Any thread may call these. Those up to FollowTime never wait.

  [[nodiscard]] LogPosition head() const;
  // The end of the last entry that a read may have seen.
  [[nodiscard]] uint64_t published() const;
  // The latest expiry by which a call has found a key gone.
  [[nodiscard]] uint64_t expired_millis() const;
  [[nodiscard]] uint64_t floor_millis() const;
  [[nodiscard]] uint64_t time_millis() const;
  [[nodiscard]] uint64_t last_version() const;
  [[nodiscard]] uint64_t history_blocks() const;
  // Whether the index may lack keys, for now or for good.
  [[nodiscard]] bool has_doubts() const;
  [[nodiscard]] bool has_nameless_loss() const;
  void Limit(const Limits& limits);
  // Writes that are under way may still commit.
  void StopWrites(const absl::Status& why);
  // Sets the store's time, though never below its floor.
  void FollowTime(uint64_t millis);

  // Waits until the head has reached published(), and returns that.
  [[nodiscard]] absl::StatusOr<uint64_t> AwaitPublished() const;
  // Appends the entries that follow `after`, until they have `max_bytes`. kNotFound if `after` is
  // no position of this log, and kOutOfRange if they are no longer kept.
  absl::Status ReadLog(LogPosition after, size_t max_bytes,
                       std::vector<ShippedEntry>& entries) const;
  // The last position that is not past `limit`, if the history reaches back to one.
  [[nodiscard]] std::optional<LogPosition> LastUpTo(LogPosition limit) const;
  // The first records of a span, at least one. Each is as of some moment during the call. If it
  // `mends`, it fetches those that are lost.
  absl::StatusOr<RecordPage> ReadPage(const KeySpan& span, size_t max_bytes, bool mends) const;
  // Fetches the key if it is lost.
  absl::Status Mend(std::string_view key);
  // No write runs meanwhile, so `work` must not mend a key.
  void WhilePaused(absl::FunctionRef<void(LogPosition head)> work);

  // One thread at a time may call the rest.

  // A few bytes that the pool keeps for the caller, from the first Restart on.
  static absl::StatusOr<std::string> NoteOf(Store& store);
  absl::Status SaveNote(std::string_view note);
  // Only while nothing reads the log or watches.
  absl::Status ResizeHistory(uint64_t size_bytes);

  // Stops writes, and waits for those that are under way.
  void Follow(const absl::Status& why);
  // Lets the store write entries with this tag, and versions far past those that it has.
  absl::Status Lead(uint32_t tag);
  absl::Status RaiseFloor(uint64_t millis);
  absl::Status RaiseVersion(uint64_t version);
  // Takes the next version as far ahead as a restore does.
  absl::Status SkipVersions();

  // These need writes stopped. After an error the head says how many of the entries are durable.
  absl::Status Append(std::span<const ShippedEntry> entries);
  // Makes the span as the page has it, except for the keys that `newer` changes.
  absl::Status Merge(const RecordPage& page, std::span<const ShippedEntry> newer);
  // Cuts the log back to LastUpTo(limit). It leaves the keys as they are, and returns those that
  // the lost entries changed. kOutOfRange, with nothing changed, if it cannot name them all.
  absl::StatusOr<std::vector<std::string>> Rewind(LogPosition limit);
  // Drops the log, and begins an empty one that ends at `head`. It leaves the keys as they are.
  absl::Status Restart(LogPosition head);

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin
