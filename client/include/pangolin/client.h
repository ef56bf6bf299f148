// The C++ client of a Pangolin server. docs/api.md has the semantics in full.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <absl/functional/any_invocable.h>
#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>

namespace pangolin::client {

inline constexpr size_t kMaxKeyBytes = size_t{4} << 10;
inline constexpr size_t kMaxValueBytes = size_t{64} << 20;

// Certificates and keys are PEM text, not the names of files.
struct TlsOptions {
  // The authorities that may sign the server's certificate. Empty means the system's.
  std::string ca_pem = {};
  // For a server that asks for a client certificate. The key has no passphrase.
  std::string cert_pem = {};
  std::string key_pem = {};
  // The name that the server's certificate must bear. Empty means the address's host, or
  // "localhost" for a unix socket.
  std::string server_name = {};
};

struct Options {
  // HOST:PORT, HOST for the default port, or unix:PATH. Or a cluster's nodes, with commas between
  // them: calls then go to the primary, and wait for one until their timeout.
  std::string address = "127.0.0.1:7379";
  // For each call that sets none of its own.
  std::chrono::milliseconds timeout = std::chrono::seconds(30);
  // For one attempt to connect.
  std::chrono::milliseconds connect_timeout = std::chrono::seconds(5);
  // While the server cannot be reached, calls wait for it until their timeout instead of failing.
  bool wait_for_server = false;
  // A new call waits while this many calls, or bytes of their keys and values, are unanswered.
  size_t max_pending_calls = 16384;
  size_t max_pending_bytes = size_t{128} << 20;
  // Without it the connection is not encrypted.
  std::optional<TlsOptions> tls = std::nullopt;
  // Sent with every call. A call fails with kUnauthenticated if the server does not know it, and
  // with kPermissionDenied if its role is too low.
  std::string token = {};
  // Without this or `tls`, Create refuses a token for anything but loopback or a unix socket.
  bool allow_token_in_clear = false;
};

struct CallOptions {
  std::optional<std::chrono::milliseconds> timeout;
};

struct PutOptions {
  // Fails with kAborted unless the key is at this version; 0 means absent.
  std::optional<uint64_t> expected_version;
  // The key disappears this long after the write; zero means never.
  std::chrono::milliseconds ttl{0};
};

struct DeleteOptions {
  // Fails with kAborted unless the key is at this version; 0 means absent.
  std::optional<uint64_t> expected_version;
};

// The bounds combine: an entry must satisfy each one that is not empty.
struct ScanOptions {
  std::string start_key;  // inclusive
  std::string end_key;    // exclusive
  std::string prefix;
  uint64_t limit = 0;  // 0 means all
  bool reverse = false;
  bool keys_only = false;
};

// What a key holds.
struct Record {
  std::string value;
  uint64_t version = 0;
  uint64_t expire_unix_millis = 0;  // 0 if the key does not expire
};

// The bounds of a scan.
struct KeyRange {
  std::string start_key;
  std::string end_key;
  std::string prefix;
  bool all = false;  // DeleteRange needs it if every bound is empty
};

struct WatchOptions {
  // The bounds of a scan.
  std::string start_key;
  std::string end_key;
  std::string prefix;
  std::string resume_after;    // the position of an earlier page; empty means now
  bool with_existing = false;  // first what is there, as puts; not together with resume_after
  bool keys_only = false;
};

struct Change {
  enum class Kind : uint8_t { kPut, kDelete, kExpire };

  Kind kind = Kind::kPut;
  std::string key;
  Record record;  // of a put
};

struct WatchPage {
  std::vector<Change> changes;
  // Opaque. Set wherever the changes so far make a state that the store has had.
  std::string position;
  bool caught_up = false;  // set once, with a position: what was there or was missed has all come
};

// One step of a transaction.
struct Operation {
  enum class Kind : uint8_t { kPut, kGet, kDelete, kCheck };

  static Operation Put(std::string key, std::string value, const PutOptions& options = {});
  static Operation Get(std::string key);
  static Operation Delete(std::string key, const DeleteOptions& options = {});
  // Fails the transaction with kAborted unless the key is at this version; 0 means absent.
  static Operation Check(std::string key, uint64_t expected_version);

  Kind kind = Kind::kGet;
  std::string key;
  std::string value;
  std::optional<uint64_t> expected_version;
  std::chrono::milliseconds ttl{0};
};

// What one step of a transaction gave.
struct Result {
  bool found = false;  // get, delete
  Record record;       // all of it for a get that found its key; the new version for a put
};

// Called exactly once: on the client's own thread, or before the call returns if it is refused
// outright. It may make asynchronous calls, but must not block, throw or destroy the client.
// It may be null.
template <typename T>
using Callback = absl::AnyInvocable<void(absl::StatusOr<T>)>;

// Safe to share between threads, and fastest that way: puts, gets and deletes that are made
// together travel together, and a lone one leaves at once.
//
// A write that succeeds is durable. After kUnavailable or kDeadlineExceeded it may or may not have
// been applied, and the client never sends it again. With a list of addresses, only a write that a
// node has refused without running it goes on to another.
class Client {
 public:
  // Connects at the first call, and again whenever the connection is lost.
  static absl::StatusOr<std::unique_ptr<Client>> Create(const Options& options = {});

  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  // Waits for the calls already made. Those that their callbacks then make get kCancelled.
  ~Client();

  // Returns the key's new version.
  absl::StatusOr<uint64_t> Put(std::string key, std::string value, const PutOptions& options = {},
                               const CallOptions& call = {});
  // Empty for a missing key.
  absl::StatusOr<std::optional<Record>> Get(std::string key, const CallOptions& call = {});
  // Returns whether the key was there.
  absl::StatusOr<bool> Delete(std::string key, const DeleteOptions& options = {},
                              const CallOptions& call = {});
  // Applies all operations, in order, or none. Returns one result for each.
  absl::StatusOr<std::vector<Result>> Txn(std::vector<Operation> operations,
                                          const CallOptions& call = {});
  // Visits entries in key order, on the calling thread, until `visit` returns false. The timeout
  // bounds each wait for the server, not the whole scan.
  absl::Status Scan(const ScanOptions& options,
                    absl::FunctionRef<bool(std::string key, Record record)> visit,
                    const CallOptions& call = {});
  // These two are not snapshots, and each key is deleted by itself. They take as long as their
  // range needs: only a timeout in `call` bounds them.
  absl::StatusOr<uint64_t> Count(const KeyRange& range, const CallOptions& call = {});
  // Returns how many keys went.
  absl::StatusOr<uint64_t> DeleteRange(const KeyRange& range, const CallOptions& call = {});

  // Visits every change once, on the calling thread, until `visit` returns false. That is called
  // every few seconds even if nothing changes. A watch that has begun resumes by itself, and gives
  // up only if the server stays away for the timeout, or before all existing keys have come.
  // kOutOfRange if it would miss changes: then begin again `with_existing`.
  absl::Status Watch(const WatchOptions& options, absl::FunctionRef<bool(WatchPage)> visit,
                     const CallOptions& call = {});

  // Puts and deletes take effect in the order they are made, and a get sees those made before it.
  // No other call is ordered with those that are still unanswered.
  void PutAsync(std::string key, std::string value, Callback<uint64_t> done,
                const PutOptions& options = {}, const CallOptions& call = {});
  void GetAsync(std::string key, Callback<std::optional<Record>> done,
                const CallOptions& call = {});
  void DeleteAsync(std::string key, Callback<bool> done, const DeleteOptions& options = {},
                   const CallOptions& call = {});
  void TxnAsync(std::vector<Operation> operations, Callback<std::vector<Result>> done,
                const CallOptions& call = {});

 private:
  struct Impl;

  explicit Client(std::unique_ptr<Impl> impl);

  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin::client
