#include "engine/kv/audit/auditor.h"

#include <chrono>
#include <thread>

#include "engine/base/status.h"
#include "engine/kv/audit/expiry_check.h"
#include "engine/kv/audit/index_check.h"
#include "engine/kv/audit/loss.h"
#include "engine/pool/pool_impl.h"

namespace pangolin::kv {
namespace {

uint64_t UnrepairableFaults(const Pool& pool) {
  return pool.impl().engine->volume.ledger.recent_counts().unrepairable;
}

}  // namespace

// What was lost before a restart may include nodes that no audit has met.
Auditor::Auditor(SerialWorkspace& space, ExpiryIndex& expiry)
    : space_(space), expiry_(expiry), loaded_(keeper_.Load()) {
  unfinished_ = !loaded_.ok() || !space.doubts().rebuilding.empty() ||
                space.pool().GetStatus().lost_objects > 0;
}

bool Auditor::IsUrgent() const {
  return !helpless_ && (unfinished_ || space_.store().index_suspect() ||
                        UnrepairableFaults(space_.pool()) != unrepairable_faults_);
}

bool Auditor::IsDue() const {
  const uint64_t requests = space_.pool().anchor(kSweepAnchor);
  return space_.pool().impl().engine->last_scrub_unix_millis != scrub_millis_ ||
         (requests != 0 && requests != sweep_requests_);
}

absl::StatusOr<Auditor::Outcome> Auditor::Run(Mode mode, absl::FunctionRef<bool()> go_on) {
  const auto may_go_on = [&] { return (mode != Mode::kBackground || waiting_ == 0) && go_on(); };
  std::unique_lock running(running_, std::try_to_lock);
  if (!running && mode != Mode::kBackground) {
    ++waiting_;
    while (!running.try_lock() && go_on())
      std::this_thread::sleep_for(std::chrono::milliseconds(2));
    --waiting_;
  }
  if (!running) return absl::CancelledError("the scrub was stopped");

  const bool was_urgent = IsUrgent();
  const uint64_t scrub_millis = space_.pool().impl().engine->last_scrub_unix_millis;
  uint64_t sweep_requests = space_.pool().anchor(kSweepAnchor);
  Outcome outcome;
  absl::Status status = RunPasses(may_go_on, outcome);
  if (status.ok() && mode == Mode::kAcceptLoss) status = LiftDoubts(may_go_on);
  // Only now is it known that a piece to which the index does not lead has no record.
  if (status.ok() && space_.pool().Writable().ok()) {
    sweep_requests = space_.pool().anchor(kSweepAnchor);
    status = Sweep(space_, may_go_on);
  }

  const std::scoped_lock lock(space_);
  const bool cancelled = absl::IsCancelled(status);
  unfinished_ = !loaded_.ok() || !space_.doubts().rebuilding.empty() || (cancelled && was_urgent);
  if (cancelled) return status;
  helpless_ = !space_.pool().Writable().ok();
  scrub_millis_ = scrub_millis;
  sweep_requests_ = space_.pool().anchor(kSweepAnchor) == 0 ? 0 : sweep_requests;
  keeper_.NoteObstacle(space_.doubts().rebuilding.empty() ? absl::OkStatus() : status);
  outcome.obstacle = status;
  outcome.doubts_left = space_.doubts().any();
  return outcome;
}

void Auditor::Exclude(absl::FunctionRef<void()> work) {
  ++waiting_;
  const std::scoped_lock running(running_);
  --waiting_;
  work();
}

absl::Status Auditor::RunPasses(absl::FunctionRef<bool()> go_on, Outcome& outcome) {
  constexpr int kMaxPasses = 5;
  for (int passes = 0; passes < kMaxPasses; ++passes) {
    AuditPass pass(space_, expiry_, keeper_, go_on);
    const absl::Status status = RunPass(pass);
    outcome.repaired += pass.repaired();
    PGL_RETURN_IF_ERROR(status);
    // An obstacle may be damage that came in mid-pass, or a want of room that the pass has eased.
    if (!pass.found_any() || !space_.pool().Writable().ok()) return pass.obstacle();
  }
  return absl::DataLossError("the index keeps being damaged");
}

absl::Status Auditor::RunPass(AuditPass& pass) {
  {
    const std::scoped_lock lock(space_);
    space_.store().ClearSuspicion();
    unrepairable_faults_ = UnrepairableFaults(space_.pool());
    if (!loaded_.ok()) loaded_ = keeper_.Load();
    PGL_RETURN_IF_ERROR(loaded_);
    keeper_.Verify();
  }
  PGL_RETURN_IF_ERROR(CheckExpiryIndex(pass));
  PGL_RETURN_IF_ERROR(CheckIndex(pass));
  {
    const std::scoped_lock lock(space_);
    if (space_.doubts().rebuilding.empty()) RebuildAllIfKeysAreMissing(pass);
    // There is nothing to link, and no conclusion to draw.
    if (space_.doubts().rebuilding.empty() && !pass.obstacle().ok()) return absl::OkStatus();
  }
  PGL_ASSIGN_OR_RETURN(const Leftovers leftovers, CheckHeap(pass, false));

  const std::scoped_lock lock(space_);
  if (!pass.obstacle().ok()) return absl::OkStatus();
  // Keys are missing, and there are records for some where the index seemed sound.
  if (!leftovers.strays.empty() &&
      (MissingKeys(pass) > 0 || space_.doubts().rebuilding.IsEverything())) {
    pass.Report(ObjectId::kNull, "", true);
    pass.Rebuild(KeyRange(), true);
    return absl::OkStatus();
  }
  pass.Obstruct(Conclude(pass, leftovers));
  return absl::OkStatus();
}

int64_t Auditor::MissingKeys(AuditPass& pass) const {
  return static_cast<int64_t>(space_.pool().anchor(kKeyCountAnchor) -
                              static_cast<uint64_t>(pass.tally().totals().keys));
}

void Auditor::RebuildAllIfKeysAreMissing(AuditPass& pass) {
  if (!pass.obstacle().ok() || MissingKeys(pass) <= 0) return;
  pass.Rebuild(KeyRange(), true);
  pass.Report(ObjectId::kNull, "", space_.pool().Writable().ok());
}

absl::Status Auditor::Conclude(AuditPass& pass, const Leftovers& leftovers) {
  const int64_t missing = MissingKeys(pass);
  const bool rebuilt = !space_.doubts().rebuilding.empty();
  if (missing < 0 || (missing > 0 && (space_.doubts().contradicted || !rebuilt))) {
    pass.DeclareTorn(ObjectId::kNull, "");
  } else if (missing > 0) {
    pass.Report(ObjectId::kNull, "", false);
  }
  // The index and the count agree that such a key has been deleted, and its record that it has not.
  const Doubts before = space_.doubts();
  keeper_.Widen([&](Doubts& doubts) {
    doubts.lost.Add(leftovers.strays);
    if (missing > 0) doubts.lost.Add(doubts.rebuilding);
  });
  if (missing == 0 && before != space_.doubts()) {
    pass.Report(ObjectId::kNull, leftovers.strays.all()[0].first, false);
  }

  const KeyCounts counts = pass.tally().totals();
  const bool miscounted =
      space_.pool().anchor(kExpiringCountAnchor) != static_cast<uint64_t>(counts.expiring);
  const bool leaked = leftovers.leak != ObjectId::kNull;
  if (missing != 0 || miscounted) {
    space_.SetAnchor(kKeyCountAnchor, counts.keys);
    space_.SetAnchor(kExpiringCountAnchor, counts.expiring);
  }
  if (rebuilt || leaked) space_.AddToAnchor(kSweepAnchor, 1);
  absl::Status status =
      keeper_.Commit({.lost = space_.doubts().lost, .torn = space_.doubts().torn});
  if (missing == 0 && miscounted) pass.Report(ObjectId::kNull, "", status.ok());
  if (leaked && !rebuilt) pass.Report(leftovers.leak, "", status.ok());
  if (rebuilt && status.ok()) pass.NoteFinding();
  return status;
}

absl::Status Auditor::LiftDoubts(absl::FunctionRef<bool()> go_on) {
  {
    const std::scoped_lock lock(space_);
    if (!space_.doubts().any()) return absl::OkStatus();
  }
  AuditPass pass(space_, expiry_, keeper_, go_on);
  PGL_RETURN_IF_ERROR(CheckHeap(pass, true).status());
  const std::scoped_lock lock(space_);
  PGL_RETURN_IF_ERROR(pass.obstacle());
  space_.AddToAnchor(kSweepAnchor, 1);
  // A replica adds nothing to the log. It gets those keys back from the primary.
  const bool records = space_.history().feed().leash().Refusal().ok();
  if (!space_.doubts().lost.empty() && records) space_.recorder().NoteBreak();
  return keeper_.Commit({.rebuilding = space_.doubts().rebuilding});
}

}  // namespace pangolin::kv
