#include "engine/kv/commit/serial_writer.h"

#include <algorithm>
#include <mutex>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/kv/write/drafts.h"
#include "engine/kv/write/relocation.h"

namespace pangolin::kv {
namespace {

bool IsLargePut(const Operation& operation) {
  return operation.kind == Operation::Kind::kPut && operation.value.size() > 64 * kKiB;
}

bool HasLargePut(const Request& request) {
  return std::ranges::any_of(request.operations(), IsLargePut);
}

// Its next run fails before it changes anything.
bool IsNewlyAbandoned(const Request& request) {
  return request.batch->abandoned && request.results()[0].status.ok() && !request.Wanted().ok();
}

// Besides its value, each operation may change a leaf.
uint64_t SizeOf(const Request& request) {
  uint64_t bytes = 0;
  for (const Operation& operation : request.operations()) {
    bytes += operation.value.size() + 4 * operation.key.size() + 2 * kKiB;
  }
  return bytes;
}

bool IsLong(std::span<const Request> requests) {
  size_t value_bytes = 0;
  for (const Request& request : requests) {
    for (const Operation& operation : request.operations()) {
      value_bytes += operation.value.size();
      if (IsLargePut(operation) || value_bytes > kMiB) return true;
    }
  }
  return false;
}

}  // namespace

void SerialWriter::Submit(std::span<const Request> requests) {
  const bool is_long = IsLong(requests);
  queue_.Submit(requests, is_long, [&](std::span<const Request> all) {
    const std::scoped_lock lock(space_.writing);
    Run(all, is_long);
  });
}

void SerialWriter::Run(std::span<const Request> requests, bool is_long) {
  while (!requests.empty()) {
    requests = requests.subspan(RunGroup(requests));
    FreeDrafts(space_).IgnoreError();  // they stay on the list, and status shows why
    KeepUpWithExpiry();
    if (is_long && !requests.empty()) LetShortJobsPass().IgnoreError();
  }
}

// Writers free twice as many expired keys as they put, so no stream of puts can outrun that. They
// do it in batches, since each takes a commit.
void SerialWriter::KeepUpWithExpiry() {
  constexpr uint64_t kPutsPerBatch = 1024;
  const uint64_t owed = mutator_.expiring_work() - expiring_work_done_;
  if (owed < kPutsPerBatch) return;
  expiring_work_done_ += owed;
  reaper_.Reap(2 * owed).IgnoreError();  // health shows it
}

// What the short jobs discard goes on the list above the kept drafts, and is freed again. So the
// list ends up as it was.
absl::Status SerialWriter::LetShortJobsPass() {
  space_.first_kept_draft = space_.pool.anchor(kDraftsAnchor);
  queue_.RunShortJobs([&](std::span<const Request> requests) { Run(requests, false); });
  absl::Status freed = FreeDrafts(space_);
  space_.first_kept_draft = 0;
  return freed;
}

size_t SerialWriter::FillTransaction(std::span<const Request> requests, bool& spoiled) {
  Mutator::Options options{.now_millis = space_.BeginWrite()};
  size_t done = 0;
  while (done < requests.size()) {
    Links links;
    const size_t window = LookAhead(space_.reader, requests.subspan(done), links);
    for (size_t i = 0; i < window; ++i, ++done) {
      const Request& request = requests[done];
      if (HasLargePut(request) || (done > 0 && !mutator_.HasRoom())) return done;
      options.link = links[i];
      const absl::Status status = mutator_.Run(request, options);
      if (status.ok()) continue;
      request.Fail(status);
      if (!mutator_.changed()) continue;
      request.Reset();
      space_.Abort();
      spoiled = true;
      return done;
    }
  }
  return done;
}

// A transaction cannot be undone in part. So when a request spoils it, those before that request
// run again without it, and then it runs alone.
size_t SerialWriter::RunGroup(std::span<const Request> requests) {
  for (;;) {
    bool spoiled = false;
    const size_t count = FillTransaction(requests, spoiled);
    if (count == 0) {
      RunAlone(requests[0]);
      return 1;
    }
    requests = requests.first(count);
    if (spoiled || std::ranges::any_of(requests, IsNewlyAbandoned)) {
      space_.Abort();
      for (const Request& request : requests) request.Reset();
      continue;
    }
    const absl::Status committed = space_.Commit();
    if (committed.ok()) return count;
    // The commit may be there after a restart, and each answer of the group rests on all of it.
    if (const absl::Status writable = space_.pool.Writable(); !writable.ok()) {
      for (const Request& request : requests) request.Fail(writable);
      return count;
    }
    for (const Request& request : requests) request.Reset();
    // Only the last request can have made it too large. Any of them may have met damage.
    if (count > 1 && absl::IsResourceExhausted(committed)) {
      requests = requests.first(count - 1);
      continue;
    }
    for (const Request& request : requests) RunAlone(request);
    return count;
  }
}

void SerialWriter::RunAlone(const Request& request) {
  std::vector<ObjectId> drafts;
  absl::Status status = HasLargePut(request) ? WriteAhead(request, drafts) : absl::OkStatus();
  if (status.ok()) {
    status = CommitMakingRoom(SizeOf(request), [&](bool last_try) {
      request.Reset();
      // The list holds just this request's drafts, and it takes them all or fails.
      if (!drafts.empty()) space_.transaction.SetAnchor(kDraftsAnchor, 0);
      PGL_RETURN_IF_ERROR(mutator_.Run(
          request, {.now_millis = space_.BeginWrite(), .drafts = drafts, .squeeze = last_try}));
      return request.Wanted();
    });
  }
  if (!status.ok()) request.Fail(AsStoreError(status));
}

absl::Status SerialWriter::WriteAhead(const Request& request, std::vector<ObjectId>& drafts) {
  PGL_RETURN_IF_ERROR(space_.pool.Writable());
  PGL_RETURN_IF_ERROR(FreeDrafts(space_));
  // Conditions that come before any write are tried first: they may spare all the work.
  for (size_t index = 0; index < request.count; ++index) {
    const Operation& operation = request.operations()[index];
    if (operation.expected_version) {
      PGL_RETURN_IF_ERROR(RunRead(space_.reader, request, index, std::nullopt, space_.Now()));
    }
    if (operation.kind != Operation::Kind::kCheck) break;
  }
  uint64_t needed_bytes = 0;
  for (const Operation& operation : request.operations()) {
    if (IsLargePut(operation)) needed_bytes += operation.value.size();
  }
  // A share at a time, and at most what it takes if the keys that have expired are all small.
  for (uint64_t tried = 0; tried < 4 * needed_bytes && space_.pool.free_bytes() < 2 * needed_bytes;
       tried += kMiB) {
    PGL_ASSIGN_OR_RETURN(const uint64_t reaped, ReapForRoom(kMiB));
    if (reaped == 0) break;
    PGL_RETURN_IF_ERROR(LetShortJobsPass());
  }
  if (needed_bytes > space_.pool.free_bytes()) {
    return absl::ResourceExhaustedError(absl::StrCat("the pool is full: ", needed_bytes,
                                                     " bytes are needed and ",
                                                     space_.pool.free_bytes(), " are free"));
  }

  for (const Operation& operation : request.operations()) {
    ObjectId& draft = drafts.emplace_back(ObjectId::kNull);
    if (!IsLargePut(operation)) continue;
    const ValueLayout layout(operation.key, operation.value);
    for (size_t written = 0; written < layout.piece_count();) {
      PGL_RETURN_IF_ERROR(request.Wanted());
      size_t next = 0;
      PGL_RETURN_IF_ERROR(CommitMakingRoom(kMiB, [&](bool /*last_try*/) {
        if (written == 0) {
          PGL_ASSIGN_OR_RETURN(draft, BeginDraft(space_, layout));
        }
        PGL_ASSIGN_OR_RETURN(next, AddPieces(space_, draft, layout, written, false));
        return absl::OkStatus();
      }));
      written = next;
      PGL_RETURN_IF_ERROR(LetShortJobsPass());
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> SerialWriter::ReapForRoom(uint64_t wanted_bytes) {
  constexpr uint64_t kBytesPerKey = 256;
  const uint64_t kept = std::exchange(space_.first_kept_draft, space_.pool.anchor(kDraftsAnchor));
  absl::StatusOr<uint64_t> reaped = reaper_.MakeRoom(wanted_bytes / kBytesPerKey);
  space_.first_kept_draft = kept;
  return reaped;
}

// Each round tries for twice the room of the last. Keys may keep expiring, and chunks keep being
// gained, without the change ever fitting, so neither is a reason to go on.
absl::Status SerialWriter::CommitMakingRoom(uint64_t size_bytes,
                                            absl::FunctionRef<absl::Status(bool)> change) {
  const uint64_t most_bytes = std::max(4 * kMiB, 8 * size_bytes);
  bool last_try = false;
  for (uint64_t wanted_bytes = kMiB;; wanted_bytes *= 2) {
    if (last_try) space_.transaction.AllowLargerSlots();
    absl::Status status = change(last_try);
    if (status.ok()) status = space_.Commit();
    if (status.ok()) return status;
    space_.Abort();
    PGL_RETURN_IF_ERROR(space_.pool.Writable());  // else the outcome may be unknown
    if (!IsPoolFull(status) || last_try) return status;

    PGL_ASSIGN_OR_RETURN(const uint64_t reaped, ReapForRoom(wanted_bytes));
    if (reaped > 0 && wanted_bytes == kMiB) continue;
    PGL_ASSIGN_OR_RETURN(const uint64_t gained_bytes, Compact(space_, wanted_bytes));
    last_try = (gained_bytes == 0 && !reaper_.behind()) || wanted_bytes >= most_bytes;
  }
}

}  // namespace pangolin::kv
