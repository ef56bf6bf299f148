// What a call of the Kv service does in a cluster: where it runs, and when its answer leaves.
#include <utility>

#include <absl/strings/str_cat.h>

#include "server/daemon/calls/errors.h"
#include "server/daemon/cluster/cluster.h"
#include "server/daemon/kv/kv_call.h"

namespace pangolin::server {

void KvCall::Route(bool begun) {
  if (state().cluster == nullptr) return RunHere();
  if (TryHere()) return;
  // A request that has been read may have left its buffer.
  detour_ = std::make_unique<Detour>(
      static_cast<Detour::Owner&>(*this), worker(), rpc_, context_,
      request_buffer_.Length() == 0 ? grpc::ByteBuffer(&request_, 1) : request_buffer_, !begun);
  detour_->Try();
}

bool KvCall::TryHere() {
  tenure_pass_ = state().cluster->tenure().Enter(epoch_);
  if (!tenure_pass_) return false;
  // A stream that only reads goes on elsewhere, so no handover waits for it.
  if (rpc_ == Rpc::kScan || rpc_ == Rpc::kWatch) tenure_pass_.reset();
  detour_.reset();
  RunHere();
  return true;
}

void KvCall::HoldUpHandover(bool holds) {
  uint32_t epoch = 0;
  stream_pass_ = holds && epoch_ != 0 ? state().cluster->tenure().Enter(epoch) : nullptr;
}

bool KvCall::IsDeposed() const {
  return epoch_ != 0 && epoch_ != state().cluster->tenure().epoch();
}

absl::Status KvCall::Unexecuted(absl::Status status) {
  if (state().cluster != nullptr && !std::exchange(has_trailer_, true)) {
    context_.AddTrailingMetadata(kPrimaryTrailer, state().cluster->tenure().route().address);
  }
  return status;
}

void KvCall::OnRelayed(const absl::Status& status, grpc::Slice response, bool unexecuted) {
  ReleaseRequest();
  const auto bytes = static_cast<int64_t>(response.size());
  if (bytes <= ResponseBudget::kSmallResponseBytes) {
    worker().budget().Add(bytes);
  } else if (!worker().budget().TryTakeLarge(bytes)) {
    response = {};
    outcome_ = RefuseBytes(
        rpc_, [this] { return ClientName(); }, state().telemetry);
    if (rpc_ == Rpc::kTxn || rpc_ == Rpc::kPipeline) {
      outcome_ = absl::UnavailableError(
          absl::StrCat("the primary has run the request, but ", outcome_.message()));
    }
    return OnReady(absl::Status(outcome_));
  }
  outcome_ = status;
  response_ = std::move(response);
  OnReady(unexecuted && absl::IsUnavailable(status) ? Unexecuted(status) : status);
}

// Even an error may rest on a write that other nodes lack, or come from a deposed primary.
void KvCall::Deliver(const absl::Status& refusal) {
  if (epoch_ == 0) return OnReady(refusal);
  ticket_ = state().cluster->tenure().Take(epoch_);
  held_refusal_ = refusal;
  hopeful_at_ = RoughlyNow();
  DeliverIfSafe();
}

void KvCall::DeliverIfSafe() {
  constexpr std::chrono::seconds kLongestDoubt{5};
  const Tenure::Verdict verdict = state().cluster->tenure().Judge(ticket_);
  absl::Status refusal = std::move(held_refusal_);
  if (verdict != Tenure::Verdict::kYes) {
    if (verdict == Tenure::Verdict::kNotYet) hopeful_at_ = RoughlyNow();
    const bool is_vain =
        verdict == Tenure::Verdict::kNever || RoughlyNow() - hopeful_at_ > kLongestDoubt;
    if (!is_vain && !IsAbandoned()) {
      held_refusal_ = std::move(refusal);
      return worker().Stir(waiter_);
    }
    DropResponse();
    refusal = IsAbandoned() ? abandonment_
                            : absl::UnavailableError("the other nodes do not confirm the answer");
    const bool only_reads =
        RuleOf(rpc_).role == Role::kRead && rpc_ != Rpc::kTxn && rpc_ != Rpc::kPipeline;
    if (only_reads && absl::IsUnavailable(refusal)) refusal = Unexecuted(refusal);
  }
  // The next slice of a range takes its own pass before a handover can see that there is none.
  const Tenure::Pass pass = std::move(tenure_pass_);
  OnReady(refusal);
}

}  // namespace pangolin::server
