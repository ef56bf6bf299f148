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

// Runs requests until one meets an obstacle, and returns how many came before it.
size_t ReadWindow(Reader& reader, std::span<const Request> requests) {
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
    if (!status.ok()) request.Fail(status);
  } while (++done < window.size());
  return done;
}

}  // namespace

size_t RunReads(Committed& store, std::span<const Request> requests, Patience patience) {
  size_t done = 0;
  const auto read_window = [&](Reader& reader) {
    done += ReadWindow(reader, requests.subspan(done));
  };
  while (done < requests.size()) {
    ReadProgress progress;
    if (!ReadThrough(store, read_window, progress, patience)) break;
  }
  return done;
}

}  // namespace pangolin::kv
