#include "server/daemon/kv_call.h"

#include <algorithm>
#include <array>
#include <utility>

#include "engine/base/status.h"
#include "server/daemon/credentials.h"
#include "server/daemon/errors.h"
#include "server/daemon/wire.h"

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

}  // namespace

KvCall::~KvCall() {
  OnSent();
  if (cut_off_) --state().cut_off_calls;
}

void KvCall::OnShortage(RequestClock::time_point too_old) {
  if (unsent_bytes_ == 0 || progressed_ > too_old || std::exchange(cut_off_, true)) return;
  ++state().cut_off_calls;
  CutOffStalled(context_, rpc_, state().telemetry);
}

absl::Status KvCall::OpenStream() {
  stream_slot_ = state().streams.TryTake();
  if (stream_slot_) return absl::OkStatus();
  worker().stats().Count(rpc_, grpc::RESOURCE_EXHAUSTED);
  return RefuseStream(rpc_, "streams", state().streams.limit(), state().telemetry);
}

absl::Status KvCall::Authorize(Role needed, std::string_view what) {
  const Tokens& tokens = state().access.tokens();
  if (tokens.table() == nullptr) return absl::OkStatus();
  if (!caller_) caller_.emplace(CallerOf(context_, tokens));
  absl::Status status = caller_->Check(needed, what);
  if (!status.ok()) state().telemetry.RefuseCaller(rpc_, status);
  return status;
}

absl::Status KvCall::Admit() {
  admitted_ = RequestClock::now();
  pass_ = state().gate.Enter();
  return pass_ ? absl::OkStatus() : StoppingError();
}

absl::StatusOr<std::string_view> KvCall::Flatten() {
  // A request that was put off has been here before.
  if (request_.size() == 0) {
    if (!request_buffer_.TrySingleSlice(&request_).ok() &&
        !request_buffer_.DumpToSingleSlice(&request_).ok()) {
      return absl::InvalidArgumentError("the request is malformed: gRPC cannot unpack it");
    }
    request_buffer_.Clear();
  }
  return std::string_view(reinterpret_cast<const char*>(request_.begin()), request_.size());
}

void KvCall::ReleaseRequest() {
  request_buffer_.Clear();
  request_ = grpc::Slice();
}

void KvCall::Submit() {
  absl::Status status = Admit();
  if (status.ok() && request_buffer_.Length() > kLargeRequestBytes) {
    worker().AskForSideTurn(*this);
    return;
  }
  if (status.ok()) status = AddTo(worker().group());
  if (!status.ok()) OnReady(status);
}

absl::Status KvCall::AddTo(Group& group) {
  if (rpc_ == Rpc::kPipeline) PGL_RETURN_IF_ERROR(Authorize(Role::kRead, "Pipeline"));
  PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Flatten());
  Batch& batch = group.NextBatch();
  PGL_RETURN_IF_ERROR(DecodeRequest(rpc_, bytes, batch));
  PGL_RETURN_IF_ERROR(AuthorizeWrites(batch));
  return group.Add(*this, rpc_, bytes.size());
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
  return outcome_;
}

grpc::ByteBuffer KvCall::TakeResponse() {
  const grpc::Slice response = std::exchange(response_, {});
  unsent_bytes_ = static_cast<int64_t>(response.size());
  return {&response, 1};
}

void KvCall::Count(const absl::Status& status) {
  progressed_ = RequestClock::now();
  worker().stats().Count(rpc_, ToGrpcCode(status.code()), progressed_ - admitted_);
}

}  // namespace pangolin::server
