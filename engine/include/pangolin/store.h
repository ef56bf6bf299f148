// An ordered key-value store in a pool.
#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/pool.h>

namespace pangolin {

inline constexpr size_t kMaxKeyBytes = size_t{4} << 10;
inline constexpr size_t kMaxValueBytes = size_t{64} << 20;

// The views must stay valid until Execute returns.
struct Operation {
  enum class Kind : uint8_t { kNone, kPut, kGet, kDelete, kCheck };

  Kind kind = Kind::kNone;  // kNone fails with kInvalidArgument
  std::string_view key;
  std::string_view value;
  // Fails with kAborted unless the key is at this version; 0 means absent.
  std::optional<uint64_t> expected_version;
  uint64_t ttl_millis = 0;  // 0 means never
};

struct Result {
  // kInvalidArgument, kAborted, kCancelled, kResourceExhausted and kDataLoss mean that nothing was
  // written. After kUnavailable the outcome of a write is unknown.
  absl::Status status;
  bool found = false;               // get, delete
  uint64_t version = 0;             // put, get
  uint64_t expire_unix_millis = 0;  // get
  std::string value;                // get
};

// Operations that take effect in order.
struct Batch {
  std::vector<Operation> operations;
  // All or none, and isolated. Otherwise they succeed or fail one by one.
  bool atomic = false;
  // A get that would take the batch's values past this fails with kResourceExhausted.
  uint64_t max_read_bytes = std::numeric_limits<uint64_t>::max();
  // If set, it is asked before a get copies its value, and false fails the get with
  // kResourceExhausted. It may be asked again about a get that is resumed, or whose value has grown
  // meanwhile. Calls for the batches of one Execute never overlap, but may come on another thread.
  std::function<bool(uint64_t value_bytes)> may_read;
  // If set, it is asked before operations run and again before they commit. Once it says true, all
  // that have not committed fail with kCancelled. It must be quick and must not use the store. It
  // is called as `may_read` is.
  std::function<bool()> abandoned;

  // Set by Execute: one result an operation, and for an atomic batch why it failed, if it did.
  std::vector<Result> results;
  absl::Status status;
  // Set by TryExecute: how many operations, at the end, are left for Resume.
  size_t pending = 0;
};

// The bounds combine: an entry must satisfy each one that is not empty.
struct ScanOptions {
  std::string start_key;  // inclusive
  std::string end_key;    // exclusive
  std::string prefix;
  bool reverse = false;
  bool keys_only = false;
};

struct ScanEntry {
  std::string key;
  std::string value;
  uint64_t version = 0;
  uint64_t expire_unix_millis = 0;
};

// A place in a scan. It holds no lock and pins nothing.
struct ScanCursor {
  ScanOptions options;
  std::optional<std::string> last_key;
  bool done = false;
  bool pending = false;  // set by TryScan: the next entry is one that only Scan will give
};

// What an entry counts for in a page besides its key and value. It covers the wire encoding.
inline constexpr size_t kScanEntryOverheadBytes = 40;

struct LostKeys {
  std::vector<std::string> keys;
  bool truncated = false;         // there are more than the limit
  uint64_t lost_index_nodes = 0;  // each hides a range of keys, until the index has been rebuilt
  // Where keys that nobody can name may have been lost, so that a key that is not there reads as
  // kDataLoss until AcceptLoss. A range includes its first key and not its second; an empty one
  // means no bound. At most `limit` are given, and `truncated` covers these too.
  std::vector<std::pair<std::string, std::string>> ranges;
};

struct Injection {
  FaultKind kind = FaultKind::kScribble;
  std::variant<std::string, Region, uint64_t> target;  // a key's value, a region or an offset
  uint64_t length_bytes = 0;  // 0 means one page for a media error, 8 bytes for a scribble
  uint64_t seed = 0;          // 0 means a random one
};

struct SalvageReport {
  uint64_t records_copied = 0;
  uint64_t records_incomplete = 0;  // the key is known, but part of its value is lost
  uint64_t objects_lost = 0;        // beyond repair: records, index nodes or parts of values
};

// The lookups of single keys since the store was opened. One of an absent key is a miss.
struct CacheStatus {
  uint64_t hits = 0;
  uint64_t misses = 0;
  uint64_t memory_bytes = 0;
};

struct WatchStatus {
  uint64_t watchers = 0;
  uint64_t buffer_bytes = 0;   // of the changes that are in memory now
  uint64_t history_bytes = 0;  // set aside in the pool
};

struct StoreOptions {
  // Unix time in milliseconds; the system clock if empty. No step of the system clock changes how
  // long keys live. With this one, a step forward counts as time that has passed.
  std::function<uint64_t()> clock;
  // Runs a thread that frees expired keys, which are hidden from every call either way. It also
  // verifies the store after each background scrub, and rebuilds a damaged index.
  bool reap_in_background = true;
  // Told by how much the clock has jumped; less than zero is back. It is called on any thread, with
  // locks held, and must not use the store.
  std::function<void(int64_t step_millis)> on_clock_step;
  // Bounds the memory for one commit: micro-buffers and log record. An atomic batch that needs more
  // fails with kResourceExhausted. A single operation is never refused, and needs under 8 MiB.
  // Commits that run side by side take up to about 1 MiB each besides.
  uint64_t max_transaction_bytes = std::numeric_limits<uint64_t>::max();
  // Bounds the cache that leads from a key straight to its record; zero turns it off. It takes
  // about 24 bytes for each key that has been used. Every answer is verified in the pool all the
  // same.
  uint64_t cache_bytes = uint64_t{256} << 20;
  // Sets so much of the pool aside for the latest changes, rounded up to 256 KiB, so that a watch
  // can resume from further back and after a restart. Zero frees it, and empty leaves it as it is.
  // Open fails with kResourceExhausted if the pool has no room.
  std::optional<uint64_t> history_bytes;
  // Bounds the latest changes that are held in memory, once there has been a watcher. Commits of
  // over an eighth of it may take five times as much besides, and the last is held in any case.
  uint64_t watch_buffer_bytes = uint64_t{32} << 20;
};

// Every method but Close is safe to call from any number of threads. Reads run side by side, and
// beside commits. On persistent memory, writes to different keys commit side by side, each on its
// caller's thread. On a disk, those that are ready together share one commit.
class Store {
 public:
  class Impl;

  // Takes over a pool that is new or holds a store.
  static absl::StatusOr<std::unique_ptr<Store>> Open(std::unique_ptr<Pool> pool,
                                                     const StoreOptions& options = {});

  // For PoolOptions::admit: refuses a pool that Open would, before anything in it is changed.
  static absl::Status Admit(const PoolPreview& preview);

  // Copies every record of `from` that verifies into the empty store `to`, with its version and
  // expiry. Needs no index, and leaves out deleted and overwritten values. New versions start far
  // past the old.
  static absl::StatusOr<SalvageReport> Salvage(Pool& from, Store& to);

  explicit Store(std::unique_ptr<Impl> impl);
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;
  ~Store();

  absl::Status Close();

  // Runs the batches in order. Every write that it reports as done is durable.
  void Execute(std::span<Batch* const> batches);
  // Execute for a thread that must not sleep. It runs the batches in any order, and of each leaves
  // `pending` what would wait for a sync, a repair or a long job. On a disk that is every write,
  // and every read of a page that is not in memory.
  void TryExecute(std::span<Batch* const> batches);
  // Executes what TryExecute has left of them. They must not have been changed since.
  void Resume(std::span<Batch* const> batches);

  // One-operation forms of Execute. Put returns the version, Delete whether the key was there.
  absl::StatusOr<uint64_t> Put(std::string_view key, std::string_view value);
  absl::StatusOr<std::optional<std::string>> Get(std::string_view key);
  absl::StatusOr<bool> Delete(std::string_view key);

  // The next entries: at most `max_entries` and `max_bytes`, or a single larger one. Each call does
  // bounded work, so a page may be empty before the cursor is done. kDataLoss when the next entry
  // is lost; those before it come first.
  absl::StatusOr<std::vector<ScanEntry>> Scan(ScanCursor& cursor, size_t max_entries,
                                              size_t max_bytes);
  // Scan for a thread that must not sleep. It stops at an entry that would wait for a sync or a
  // repair, or that is larger than `max_bytes`.
  absl::StatusOr<std::vector<ScanEntry>> TryScan(ScanCursor& cursor, size_t max_entries,
                                                 size_t max_bytes);

  // These go through a cursor's range a slice at a time, as a scan does, and add to `count`.
  absl::Status CountSome(ScanCursor& cursor, uint64_t& count);
  // Each key is deleted by itself. It needs no free space, and takes lost keys too. After an error
  // some keys of the slice may be gone, and the cursor is where it was. `abandoned` is a Batch's.
  absl::Status DeleteSome(ScanCursor& cursor, uint64_t& count,
                          std::function<bool()> abandoned = nullptr);

  // Includes expired keys until they are freed.
  [[nodiscard]] uint64_t key_count() const;
  // Those of them that have expired. It stops counting at about a million, and misses keys that the
  // index by expiry has yet to take in, as after a restore.
  [[nodiscard]] uint64_t expired_key_count() const;
  // The largest value that a put of a new key would fit now, or a little less; 0 if the pool is
  // full or read-only. A key of over 256 bytes leaves less: it is stored in each 32 KiB of a value.
  [[nodiscard]] uint64_t LargestValueBytes() const;
  [[nodiscard]] CacheStatus cache_status() const;
  [[nodiscard]] WatchStatus watch_status() const;
  // Frees keys that have expired, and returns how many.
  absl::StatusOr<uint64_t> ReapExpired();

  // Pool::Scrub. Then verifies the store as a whole, rebuilds from the records what the index has
  // lost or has wrong, and frees what nothing refers to. Health shows what it could not mend.
  absl::StatusOr<ScrubProgress> Scrub(ScrubObserver observer);
  // Keys known to be beyond repair; a scrub finds them all. Walks the index if there are any.
  absl::StatusOr<LostKeys> ListLostKeys(size_t limit);
  // Scrubs, gives up what is unreadable, and lets the keys that may have been lost without a name
  // read as absent. Keys that are listed as lost stay so until they are put or deleted. Only an
  // operator's explicit choice should call it. `go_on` is asked often, on the calling thread, and
  // false gives kCancelled; the loss may have been accepted by then.
  absl::Status AcceptLoss(absl::FunctionRef<bool()> go_on = [] { return true; });
  // kNotFound for a missing key; kFailedPrecondition if nothing is in use in the region.
  absl::StatusOr<FaultSite> InjectFault(const Injection& injection);

  [[nodiscard]] Pool& pool() const;

  // For the engine and its tests.
  [[nodiscard]] Impl& impl() const { return *impl_; }

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin
