#include "server/daemon/kv/kv_call.h"

#include <algorithm>
#include <array>
#include <utility>

#include <grpc/support/time.h>

#include "engine/base/status.h"
#include "server/daemon/calls/credentials.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/kv/wire.h"
#include "server/daemon/net/client_name.h"

namespace pangolin::server {
namespace {

void CountOperations(const Batch& batch, RequestStats& stats) {
  std::array<uint32_t, RequestStats::kOperationNames.size()> counts{};
  static_assert(counts.size() == static_cast<size_t>(Operation::Kind::kCheck) + 1);
  for (const Operation& operation : batch.operations) ++counts[static_cast<size_t>(operation.kind)];
  for (size_t kind = 0; kind < counts.size(); ++kind) {
    if (counts[kind] != 0) RequestStats::Add(stats.operations[kind], counts[kind]);
  }
}

RequestClock::time_point DeadlineOf(const grpc::ServerContext& context) {
  constexpr int64_t kFarSeconds = int64_t{1} << 32;  // which nanoseconds can still count
  const gpr_timespec deadline = context.raw_deadline();
  if (deadline.tv_sec > kFarSeconds) return RequestClock::time_point::max();
  const gpr_timespec left = gpr_time_sub(deadline, gpr_now(deadline.clock_type));
  return RequestClock::now() + std::chrono::seconds(std::max(left.tv_sec, -kFarSeconds)) +
         std::chrono::nanoseconds(left.tv_nsec);
}

}  // namespace

KvCall::KvCall(Worker& worker, Rpc rpc) : Call(worker), rpc_(rpc) {
  context_.AsyncNotifyWhenDone(static_cast<Tag*>(&end_tag_));
}

KvCall::~KvCall() {
  OnSent();
  if (cut_off_) --state().cut_off_calls;
}

void KvCall::Begin() {
  end_tag_due_ = true;
  deadline_ = DeadlineOf(context_);
  if (rpc_ != Rpc::kPipeline && rpc_ != Rpc::kTxn) return;
  sender_ = Sender::Parse(HeaderOf(context_, kSenderHeader));
  if (sender_) state().senders.Note(*sender_);
}

void KvCall::Retire() {
  retired_ = true;
  if (!end_tag_due_) delete this;
}

void KvCall::EndTag::OnCompletion(bool /*ok*/) {
  call_.ended_ = true;
  call_.end_tag_due_ = false;
  if (call_.detour_ != nullptr) call_.detour_->Cancel();
  if (call_.retired_) {
    delete &call_;
  } else {
    call_.OnEnded();
  }
}

bool KvCall::IsAbandoned() {
  if (!abandonment_.ok()) return true;
  if (deadline_ != RequestClock::time_point::max() && RoughlyNow() >= deadline_) {
    abandonment_ = absl::DeadlineExceededError("the call's deadline has passed");
  } else if (ended_) {
    abandonment_ = ClientLeftError();
  } else if (sender_ && IsSuperseded()) {
    abandonment_ = absl::UnavailableError("the client has given up on this call, and made another");
  } else if (IsDeposed()) {
    abandonment_ = absl::UnavailableError("this node is no longer the primary");
  }
  return !abandonment_.ok();
}

bool KvCall::IsSuperseded() {
  const uint64_t changes = state().senders.changes();
  if (std::exchange(sender_changes_seen_, changes) == changes) return false;
  const Epochs latest = state().senders.LatestOf(sender_->id);
  return rpc_ == Rpc::kTxn ? sender_->epochs.txns < latest.txns
                           : sender_->epochs.streams < latest.streams;
}

absl::Status KvCall::CheckAwaited() { return IsAbandoned() ? abandonment_ : absl::OkStatus(); }

std::string KvCall::ClientName() const { return NameOfClient(context_); }

void KvCall::OnShortage(RequestClock::time_point too_old) {
  if (unsent_bytes_ == 0 || progressed_ > too_old || std::exchange(cut_off_, true)) return;
  ++state().cut_off_calls;
  CutOffStalled(context_, rpc_, state().telemetry);
}

absl::Status KvCall::OpenStream() {
  stream_slot_ = state().streams.TryTake();
  if (stream_slot_) return absl::OkStatus();
  worker().stats().Count(rpc_, grpc::RESOURCE_EXHAUSTED);
  return RefuseStream(
      rpc_, "streams", state().streams.limit(), [this] { return ClientName(); }, state().telemetry);
}

absl::Status KvCall::Authorize(Role needed, std::string_view what) {
  const Tokens& tokens = state().access.tokens();
  if (tokens.table() == nullptr) return absl::OkStatus();
  if (!caller_) caller_.emplace(CallerOf(context_, tokens));
  absl::Status status = caller_->Check(needed, what);
  if (!status.ok()) state().telemetry.RefuseCaller(rpc_, status, [this] { return ClientName(); });
  return status;
}

absl::Status KvCall::Admit() {
  admitted_ = RequestClock::now();
  pass_ = state().gate.Enter();
  return pass_ ? absl::OkStatus() : Unexecuted(StoppingError());
}

absl::StatusOr<std::string_view> KvCall::Flatten() {
  // A request that was put off has been here before.
  if (request_.size() == 0 && !request_buffer_.TrySingleSlice(&request_).ok()) {
    if (!request_buffer_.DumpToSingleSlice(&request_).ok()) {
      return absl::InvalidArgumentError("the request is malformed: gRPC cannot unpack it");
    }
    request_buffer_.Clear();  // it was copied
  }
  return std::string_view(reinterpret_cast<const char*>(request_.begin()), request_.size());
}

void KvCall::ReleaseRequest() {
  request_ = grpc::Slice();
  request_buffer_.Clear();
}

size_t KvCall::RequestBytes() const { return std::max(request_.size(), request_buffer_.Length()); }

void KvCall::Submit() {
  if (const absl::Status admitted = Admit(); !admitted.ok()) return OnReady(admitted);
  Route();
}

void KvCall::RunHere() {
  const size_t bytes = request_buffer_.Length();
  if (bytes > kLargeRequestBytes) return worker().AskForSideTurn(*this, Worker::Side::kWrite);
  const absl::Status status =
      worker().Execute(*this, bytes, [this](Task& task) { return Fill(task); });
  if (status.ok()) return;
  tenure_pass_.reset();
  OnReady(status);
}

absl::Status KvCall::Fill(Task& task) {
  PGL_RETURN_IF_ERROR(CheckAwaited());
  if (rpc_ == Rpc::kPipeline) PGL_RETURN_IF_ERROR(Authorize(Role::kRead, "Pipeline"));
  PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Flatten());
  Batch& batch = task.batch();
  PGL_RETURN_IF_ERROR(DecodeRequest(rpc_, bytes, batch));
  PGL_RETURN_IF_ERROR(AuthorizeWrites(batch));
  return task.Accept(rpc_, bytes.size());
}

// A Txn is refused whole. In a Pipeline each write fails by itself, as for any other cause, so that
// the calls of other threads that share the stream go on.
absl::Status KvCall::AuthorizeWrites(Batch& batch) {
  denied_.clear();
  if (RuleOf(rpc_).role >= Role::kWrite || state().access.tokens().table() == nullptr ||
      std::ranges::none_of(batch.operations, IsWrite)) {
    return absl::OkStatus();
  }
  denial_ = Authorize(Role::kWrite, "a put or delete");
  if (denial_.ok() || rpc_ != Rpc::kPipeline) return denial_;
  for (uint32_t i = 0; i < batch.operations.size(); ++i) {
    if (!IsWrite(batch.operations[i])) continue;
    batch.operations[i] = {};  // which the store fails
    denied_.push_back(i);
  }
  return absl::OkStatus();
}

int64_t KvCall::OnExecuted(Batch& batch) {
  ReleaseRequest();
  RequestStats& stats = worker().stats();
  CountOperations(batch, stats);
  if (!abandonment_.ok()) {
    outcome_ = abandonment_;
    return 0;
  }
  if (rpc_ == Rpc::kPipeline) {
    for (const uint32_t index : denied_) batch.results[index].status = denial_;
    for (const Result& result : batch.results) {
      if (result.status.ok()) continue;
      RequestStats::Add(stats.pipeline_errors.at(ToGrpcCode(result.status.code())));
    }
  }
  outcome_ = CallStatus(rpc_, batch);
  return outcome_.ok() ? Encode(EncodeResponse, rpc_, batch) : 0;
}

absl::Status KvCall::Conclude(const absl::Status& refusal) {
  if (!refusal.ok()) {
    ReleaseRequest();
    outcome_ = refusal;
  }
  Count(outcome_);
  const bool is_settled = detour_ == nullptr || detour_->was_answered() || has_trailer_;
  if (sender_ && !outcome_.ok() && is_settled) context_.AddTrailingMetadata(kAnsweredTrailer, "1");
  return outcome_;
}

void KvCall::DropResponse() {
  worker().budget().Add(-static_cast<int64_t>(std::exchange(response_, {}).size()));
}

grpc::ByteBuffer KvCall::TakeResponse() {
  const grpc::Slice response = std::exchange(response_, {});
  unsent_bytes_ = static_cast<int64_t>(response.size());
  return {&response, 1};
}

void KvCall::Count(const absl::Status& status) {
  progressed_ = RequestClock::now();
  worker().stats().Count(rpc_, CodeToCount(status), progressed_ - admitted_);
}

}  // namespace pangolin::server
