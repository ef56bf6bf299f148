#include "engine/kv/read/reads.h"

#include <utility>

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

absl::Status ReadOperations(Reader& reader, const Request& request, const Hint* hint,
                            LazyTime& time) {
  PGL_RETURN_IF_ERROR(request.Wanted());
  for (size_t index = 0; index < request.count; ++index) {
    // Every slice runs the request from its start, and would repeat the operations before this one.
    if (index > 0) reader.StopSlicing();
    PGL_RETURN_IF_ERROR(RunRead(reader, request, index, hint, time));
  }
  return absl::OkStatus();
}

// Its large values are kept, or a busy key after one would have it read again and again.
void TakeBack(Reader& reader, const Request& request) {
  for (size_t index = 0; index < request.count; ++index) {
    Result& result = request.results()[index];
    if (!result.found || result.value.size() < PartialValue::kLeastBytes) continue;
    request.read_count->bytes -= result.value.size();
    reader.KeepValue(request.operations()[index].key, result.version,
                     std::exchange(result.value, {}));
  }
  request.Reset();
}

// Runs requests until one meets an obstacle, and returns how many came before it. Sets `loss` if
// that is one which another copy may make good.
size_t ReadWindow(Committed& store, Reader& reader, std::span<const Request> requests,
                  absl::Status& loss) {
  LazyTime time(reader.clock());
  // Several keys are of one moment only if its time was read before any of them.
  if (requests.size() > 1 || requests[0].count > 1) time.Renew();
  Window window;
  size_t done = 0;
  do {
    const Request& request = requests[done];
    const absl::Status status =
        ReadOperations(reader, request, window.HintFor(reader, requests.subspan(done)), time);
    if (reader.stumbled()) {
      TakeBack(reader, request);
      break;
    }
    reader.NoteProgress();
    if (status.ok()) continue;
    request.Fail(status);
    if (MayBeMended(store, request, status)) {
      loss = status;
      break;
    }
  } while (++done < window.size());
  return done;
}

}  // namespace

size_t RunReads(Committed& store, std::span<const Request> requests, Patience patience) {
  size_t done = 0;
  absl::Status loss;
  const auto read_window = [&](Reader& reader) {
    done += ReadWindow(store, reader, requests.subspan(done), loss);
  };
  for (size_t mended = SIZE_MAX; done < requests.size();) {
    ReadProgress progress;
    if (!ReadThrough(store, read_window, progress, patience)) break;
    if (loss.ok()) continue;
    const Request& request = requests[done];
    request.Reset();
    if (patience == Patience::kBrief) break;
    loss = std::exchange(mended, done) != done ? MendKeys(store, request, loss, false)
                                               : AfterMending(loss);
    if (!loss.ok()) requests[done++].Fail(std::exchange(loss, absl::OkStatus()));
  }
  return done;
}

// All that this leaves out lies between the two cache misses of one get and those of the next.
[[gnu::flatten]] std::optional<std::string_view> TryQuickGet(Committed& store,
                                                             std::string_view key) {
  thread_local ReadBuffer buffer;
  if (store.has_doubts()) return std::nullopt;
  const ObjectLocks::Time since = store.locks().now();
  const ObjectId id = store.keys().Find(KeyCache::HashOf(key));
  store.locks().Prefetch(id);
  const Pool& pool = store.pool();
  const std::optional<RecordView> record =
      RecordView::Of(key, pool.TryRead(id, buffer, pool.verification()));
  if (!record || !store.locks().IsUnchanged(id, since) || record->header.expire_unix_millis != 0 ||
      record->header.value_bytes != record->tail.size()) {
    return std::nullopt;
  }
  store.CountLookups(1, 0);
  return record->tail;
}

}  // namespace pangolin::kv
