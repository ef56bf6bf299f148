#include "engine/kv/commit/serial_writer.h"

#include <algorithm>
#include <mutex>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/kv/commit/group.h"
#include "engine/kv/write/drafts.h"
#include "engine/kv/write/relocation.h"

namespace pangolin::kv {
namespace {

// Beside the parallel writers a commit holds few columns and claims, and not for long.
constexpr size_t kPiecesWrittenBesideOthers = 4;
constexpr size_t kPiecesFreedBesideOthers = 64;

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

SerialWriter::SerialWriter(SerialWorkspace& space, Coordinator& coordinator, ExpiryIndex& expiry,
                           Mutator& mutator, Reaper& reaper)
    : space_(space),
      coordinator_(coordinator),
      expiry_(expiry),
      mutator_(mutator),
      reaper_(reaper),
      on_disk_(space.store().on_disk()) {}

void SerialWriter::Submit(std::span<const Request> requests) {
  const bool is_long = IsLong(requests);
  queue_.Submit(requests, is_long, [&](std::span<const Request> all) {
    const std::scoped_lock lock(space_);
    Run(all, is_long);
  });
}

void SerialWriter::RunMirrored(std::span<const Request> requests) {
  mirroring_ = true;
  Run(requests, false);
  mirroring_ = false;
}

void SerialWriter::Run(std::span<const Request> requests, bool is_long) {
  Group group(space_, mutator_);
  while (!requests.empty()) {
    const Group::Outcome outcome = group.Run(requests, requests.size());
    for (const Request& request : requests.first(outcome.alone)) RunAlone(request);
    requests = requests.subspan(outcome.done + outcome.alone);
    CleanUpAfterCommit();
    if (is_long && !requests.empty()) LetShortJobsPass().IgnoreError();
  }
}

// What fails here is tried again later, and status shows why.
void SerialWriter::CleanUpAfterCommit() {
  if (!on_disk_ && !mirroring_ && space_.HasDraftToFree()) {
    space_.BesideOthers([&] { FreeDrafts(space_, kPiecesFreedBesideOthers).IgnoreError(); });
  }
  FreeDrafts(space_).IgnoreError();
  coordinator_.AddExpiringWork(mutator_.TakeExpiringWork());
  if (mirroring_) return;
  if (const uint64_t budget = coordinator_.TakeOwedReaping()) reaper_.Reap(budget).IgnoreError();
}

// What the short jobs discard goes on the list above the kept drafts, and is freed again. So the
// list ends up as it was.
absl::Status SerialWriter::LetShortJobsPass() {
  if (mirroring_) return absl::OkStatus();
  const SerialWorkspace::KeptDrafts kept(space_);
  queue_.RunShortJobs([&](std::span<const Request> requests) { Run(requests, false); });
  return FreeDrafts(space_);
}

void SerialWriter::RunAlone(const Request& request) {
  absl::Status status = TryAlone(request);
  if (MayBeMended(space_.store(), request, status)) {
    FreeDrafts(space_).IgnoreError();
    status = MendKeys(space_.store(), request, status, true);
    if (status.ok()) status = AfterMending(TryAlone(request));
  }
  if (!status.ok()) request.Fail(AsStoreError(status));
}

absl::Status SerialWriter::TryAlone(const Request& request) {
  std::vector<Draft> drafts;
  const auto let_others_pass = [&] {
    PGL_RETURN_IF_ERROR(request.Wanted());
    space_.BesideOthers([] {});  // which lets in the writers that wait at the gate
    return LetShortJobsPass();
  };
  const absl::Cleanup end_values = [&] {
    // A mirrored request has none, and may be mending a key in the midst of one that has.
    if (!drafts.empty() && request.mirror == nullptr) space_.recorder().EndValuesAhead();
  };
  if (HasLargePut(request)) {
    PGL_RETURN_IF_ERROR(MakeRoomForDrafts(request));
    for (const Operation& operation : request.operations()) {
      Draft& draft = drafts.emplace_back();
      if (!IsLargePut(operation)) continue;
      PGL_ASSIGN_OR_RETURN(draft.record, WriteDraft(request, {operation.key, operation.value}));
      if (request.mirror != nullptr) continue;
      PGL_ASSIGN_OR_RETURN(draft.in_history,
                           space_.recorder().WriteAhead(operation.value, let_others_pass));
    }
  }
  return CommitMakingRoom(SizeOf(request), [&](bool last_try) {
    request.Reset();
    mutator_.Begin();
    // Above those that are kept, the list holds just this request's drafts. It takes them all.
    if (!drafts.empty()) space_.SetAnchor(kDraftsAnchor, space_.first_kept_draft());
    PGL_RETURN_IF_ERROR(mutator_.Run(request, {.drafts = drafts, .squeeze = last_try}));
    return request.Wanted();
  });
}

absl::Status SerialWriter::MakeRoomForDrafts(const Request& request) {
  PGL_RETURN_IF_ERROR(space_.pool().Writable());
  PGL_RETURN_IF_ERROR(FreeDrafts(space_));
  LazyTime time(space_.store().clock());
  // Conditions that come before any write are tried first: they may spare all the work.
  for (size_t index = 0; index < request.count; ++index) {
    const Operation& operation = request.operations()[index];
    if (operation.expected_version) {
      PGL_RETURN_IF_ERROR(RunRead(space_.reader(), request, index, nullptr, time));
    }
    if (operation.kind != Operation::Kind::kCheck) break;
  }
  uint64_t needed_bytes = 0;
  for (const Operation& operation : request.operations()) {
    if (IsLargePut(operation)) needed_bytes += operation.value.size();
  }
  // A share at a time, and at most what it takes if the keys that have expired are all small.
  for (uint64_t tried = 0;
       tried < 4 * needed_bytes && space_.pool().free_bytes() < 2 * needed_bytes; tried += kMiB) {
    PGL_ASSIGN_OR_RETURN(const uint64_t reaped, ReapForRoom(kMiB));
    if (reaped == 0) break;
    PGL_RETURN_IF_ERROR(LetShortJobsPass());
  }
  if (needed_bytes > space_.pool().free_bytes()) {
    return absl::ResourceExhaustedError(absl::StrCat("the pool is full: ", needed_bytes,
                                                     " bytes are needed and ",
                                                     space_.pool().free_bytes(), " are free"));
  }
  return absl::OkStatus();
}

absl::StatusOr<ObjectId> SerialWriter::WriteDraft(const Request& request,
                                                  const ValueLayout& layout) {
  ObjectId draft = ObjectId::kNull;
  size_t written = 0;
  size_t next = 0;
  const auto add_pieces = [&](size_t most) {
    if (written == 0) {
      PGL_ASSIGN_OR_RETURN(draft, BeginDraft(space_, layout));
    }
    next = written;
    do {
      PGL_RETURN_IF_ERROR(AddPieces(space_, draft, layout, next, next + 1));
    } while (++next < layout.piece_count() && next - written < most && space_.HasLogRoom());
    return absl::OkStatus();
  };
  while (written < layout.piece_count()) {
    PGL_RETURN_IF_ERROR(request.Wanted());
    bool needs_store_alone = on_disk_ || mirroring_;
    const auto write_beside_others = [&] {
      do {
        needs_store_alone = !add_pieces(kPiecesWrittenBesideOthers).ok() || !space_.Commit().ok();
        if (needs_store_alone) return space_.Abort();
        written = next;
      } while (written < layout.piece_count() && !queue_.HasShortJobs() && request.Wanted().ok());
    };
    if (!needs_store_alone) space_.BesideOthers(write_beside_others);
    if (needs_store_alone) {
      const size_t most = on_disk_ || mirroring_ ? SIZE_MAX : kPiecesWrittenBesideOthers;
      PGL_RETURN_IF_ERROR(
          CommitMakingRoom(kMiB, [&](bool /*last_try*/) { return add_pieces(most); }));
      written = next;
    }
    PGL_RETURN_IF_ERROR(LetShortJobsPass());
  }
  return draft;
}

absl::StatusOr<uint64_t> SerialWriter::ReapForRoom(uint64_t wanted_bytes) {
  constexpr uint64_t kBytesPerKey = 256;
  const SerialWorkspace::KeptDrafts kept(space_);
  return reaper_.MakeRoom(wanted_bytes / kBytesPerKey);
}

// Each round tries for twice the room of the last. Keys may keep expiring, and chunks keep being
// gained, without the change ever fitting, so neither is a reason to go on.
absl::Status SerialWriter::CommitMakingRoom(uint64_t size_bytes,
                                            absl::FunctionRef<absl::Status(bool)> change) {
  const uint64_t most_bytes = std::max(4 * kMiB, 8 * size_bytes);
  bool last_try = false;
  for (uint64_t wanted_bytes = kMiB;; wanted_bytes *= 2) {
    if (last_try) space_.AllowLargerSlots();
    absl::Status status = change(last_try);
    if (status.ok()) status = space_.Commit();
    if (status.ok()) return status;
    space_.Abort();
    PGL_RETURN_IF_ERROR(space_.pool().Writable());  // else the outcome may be unknown
    if (!IsPoolFull(status) || last_try) return status;

    PGL_ASSIGN_OR_RETURN(const uint64_t reaped, ReapForRoom(wanted_bytes));
    if (reaped > 0 && wanted_bytes == kMiB) continue;
    PGL_ASSIGN_OR_RETURN(const uint64_t gained_bytes, Compact(space_, expiry_, wanted_bytes));
    last_try = (gained_bytes == 0 && !reaper_.behind()) || wanted_bytes >= most_bytes;
  }
}

}  // namespace pangolin::kv
