// The unit in which a batch succeeds or fails, and the operations that only read.
#pragma once

#include <algorithm>
#include <array>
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

// The entry that another store has written for a request, which takes the blocks from `first` to
// `end` here too. There are none for a change that is to leave no trace in the history.
struct Mirror {
  uint64_t first = 0;
  uint64_t end = 0;
  uint32_t tag = 0;
  uint32_t entry_bytes = 0;
  std::string_view bytes;
};

inline bool IsWrite(const Operation& operation) {
  return operation.kind == Operation::Kind::kPut || operation.kind == Operation::Kind::kDelete;
}

// The values of one batch.
struct ReadCount {
  uint64_t bytes = 0;           // in its results
  uint64_t admitted_bytes = 0;  // by `may_read`, which so counts none twice when a get is run again
};

// One operation of a batch, or all of an atomic one.
struct Request {
  Batch* batch = nullptr;
  ReadCount* read_count = nullptr;
  uint32_t first = 0;
  uint32_t count = 0;
  const Stamp* stamp = nullptr;    // one for each operation
  const Mirror* mirror = nullptr;  // if set, nothing is judged

  [[nodiscard]] std::span<const Operation> operations() const {
    return std::span(batch->operations).subspan(first, count);
  }
  [[nodiscard]] std::span<Result> results() const {
    return std::span(batch->results).subspan(first, count);
  }
  [[nodiscard]] bool Writes() const { return std::ranges::any_of(operations(), IsWrite); }
  // kCancelled if nobody waits for it any more.
  [[nodiscard]] absl::Status Wanted() const {
    if (!batch->abandoned || !batch->abandoned()) return absl::OkStatus();
    return absl::CancelledError("the call was given up before it took effect");
  }

  // Takes back its results, so that it can be run again.
  void Reset() const;
  void Fail(const absl::Status& status) const;
};

// Adds the requests for the batch's operations from `first` on, and clears their results. What is
// malformed fails here, and gets none.
void AddRequests(Batch& batch, size_t first, ReadCount& read_count, std::vector<Request>& requests);

// Looks the keys of a few requests up together.
class Window {
 public:
  // For the first of the requests; null if it has several keys. Each call must be given the rest of
  // the same list.
  const Hint* HintFor(Reader& reader, std::span<const Request> requests);
  // How many requests the last look covered.
  [[nodiscard]] size_t size() const { return size_; }

 private:
  const Request* first_ = nullptr;
  size_t size_ = 0;
  std::array<Hint, Reader::kMaxLookAhead> hints_;
};

// `version` is 0 for a key that is absent.
absl::Status CheckVersion(const Operation& operation, uint64_t version);
// Whether the request's batch may read so much more.
absl::Status AdmitValue(const Request& request, uint64_t value_bytes);

// Runs a get or a check. `hint` is the key's from the same read, or null.
absl::Status RunRead(Reader& reader, const Request& request, size_t index, const Hint* hint,
                     LazyTime& time);
// Its second half, for a key that has this record and has not expired.
absl::Status AnswerRead(Reader& reader, const Request& request, size_t index,
                        const RecordView& record);

// Whether another copy of the store may have what a request that has failed so needs.
bool MayBeMended(const Committed& store, const Request& request, const absl::Status& status);
// KeyMender::Mend for each of its keys.
absl::Status MendKeys(Committed& store, const Request& request, const absl::Status& loss,
                      bool has_lock);
// For the try that follows. Only the mender can tell that a key is lost in every copy.
absl::Status AfterMending(const absl::Status& status);

absl::Status TooLargeForMemory(uint64_t limit_bytes);
absl::Status TooLargeForHistory();
// Whether more free space would help, as it does not with those limits.
bool IsPoolFull(const absl::Status& status);

}  // namespace pangolin::kv
