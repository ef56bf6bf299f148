// The unit in which a batch succeeds or fails, and the operations that only read.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include <pangolin/store.h>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

// What a put takes over from another store, in place of a new version and expiry.
struct Stamp {
  uint64_t version = 0;
  uint64_t expire_unix_millis = 0;
};

// One operation of a batch, or all of an atomic one.
struct Request {
  Batch* batch = nullptr;
  uint64_t* read_bytes = nullptr;  // so far, in the batch
  uint32_t first = 0;
  uint32_t count = 0;
  const Stamp* stamp = nullptr;

  [[nodiscard]] std::span<const Operation> operations() const {
    return std::span(batch->operations).subspan(first, count);
  }
  [[nodiscard]] std::span<Result> results() const {
    return std::span(batch->results).subspan(first, count);
  }
  [[nodiscard]] bool Writes() const;
  // kCancelled if nobody waits for it any more.
  [[nodiscard]] absl::Status Wanted() const {
    if (!batch->abandoned || !batch->abandoned()) return absl::OkStatus();
    return absl::CancelledError("the call was given up before it took effect");
  }

  // Takes back its results, so that it can be run again.
  void Reset() const;
  void Fail(const absl::Status& status) const;
};

// Clears the batch's results and adds its requests. What is malformed fails here, and gets none.
void AddRequests(Batch& batch, uint64_t& read_bytes, std::vector<Request>& requests);

// Looks up the keys of the first few requests together, and returns how many requests that covers.
using Links = std::array<std::optional<Link>, Reader::kMaxLookAhead>;
size_t LookAhead(Reader& reader, std::span<const Request> requests, Links& links);

// `version` is 0 for a key that is absent.
absl::Status CheckVersion(const Operation& operation, uint64_t version);

// Runs a get or a check. `link` is the key's, if that is known already.
absl::Status RunRead(Reader& reader, const Request& request, size_t index, std::optional<Link> link,
                     uint64_t now_millis);

absl::Status TooLargeForMemory(uint64_t limit_bytes);
// Whether more free space would help, as it does not with a limit on memory.
bool IsPoolFull(const absl::Status& status);

}  // namespace pangolin::kv
