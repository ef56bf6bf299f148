// Keeps a client's older write from landing after its newer one.
//
// A client can see its connection break long before the daemon does, and what it had sent may still
// be on its way, or in a queue here. So each of its Pipeline and Txn calls has the header
// "pangolin-sender: ID STREAMS TXNS". The ID is random. The client raises one of the two counts
// when it gives up on a call of that kind, and calls that came with a lower count are dropped.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>

#include <absl/container/flat_hash_map.h>
#include <absl/strings/string_view.h>

namespace pangolin::server {

inline constexpr const char* kSenderHeader = "pangolin-sender";
// A trailer, which tells a Txn that the daemon has failed from one whose connection has.
inline constexpr const char* kAnsweredTrailer = "pangolin-answered";

struct Epochs {
  uint64_t streams = 0;
  uint64_t txns = 0;
};

struct Sender {
  static std::optional<Sender> Parse(absl::string_view header);

  uint64_t id = 0;
  Epochs epochs;
};

// Safe to use from any thread. It holds only senders that have given up on a call.
class Senders {
 public:
  void Note(const Sender& sender);
  [[nodiscard]] Epochs LatestOf(uint64_t id) const;
  // While this stays the same, so does every answer of LatestOf.
  [[nodiscard]] uint64_t changes() const { return changes_; }

 private:
  using Table = absl::flat_hash_map<uint64_t, Epochs>;

  [[nodiscard]] Epochs Find(uint64_t id) const;

  std::atomic<uint64_t> changes_ = 0;
  mutable std::mutex mutex_;
  Table recent_;
  Table older_;  // what `recent_` held when it was last full
};

}  // namespace pangolin::server
