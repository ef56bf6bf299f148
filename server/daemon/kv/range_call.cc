#include "server/daemon/kv/range_call.h"

#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/kv/kv_call.h"
#include "server/daemon/kv/wire.h"

namespace pangolin::server {
namespace {

// Each slice is a turn on a side thread, and then goes to the back of that queue.
class RangeCall final : public KvCall {
 public:
  RangeCall(KvService& service, Worker& worker, Rpc method)
      : KvCall(worker, method), service_(service), writer_(context()) {
    if (deletes()) {
      service.RequestDeleteRange(context(), request_buffer(), &writer_, worker.queue(),
                                 worker.queue(), tag());
    } else {
      service.RequestCount(context(), request_buffer(), &writer_, worker.queue(), worker.queue(),
                           tag());
    }
  }

  void OnCompletion(bool ok) override {
    if (!ok || std::exchange(accepted_, true)) {
      Retire();
      return;
    }
    Begin();
    AcceptRangeCall(service_, worker(), rpc());
    if (const absl::Status opened = OpenStream(); !opened.ok()) {
      writer_.FinishWithError(ToGrpcStatus(opened), tag());
    } else if (const absl::Status planned = Plan(); !planned.ok()) {
      OnReady(planned);
    } else {
      Route();
    }
  }

  void RunHere() override {
    worker().AskForSideTurn(*this, deletes() ? Worker::Side::kWrite : Worker::Side::kRead);
  }

  absl::Status OnSideTurn(Task& task) override {
    PGL_RETURN_IF_ERROR(CheckAwaited());
    PGL_RETURN_IF_ERROR(Authorize(RuleOf(rpc()).role, RuleOf(rpc()).name()));
    if (!deletes()) return state().store.CountSome(cursor_, count_);
    const absl::Status status =
        state().store.DeleteSome(cursor_, count_, [&] { return task.IsAbandoned(); });
    return absl::IsCancelled(status) ? CheckAwaited() : status;
  }

  void OnReady(const absl::Status& refusal) override {
    if (refusal.ok() && detour() != nullptr) {
      // The primary has begun again, and has not met the keys that were deleted here.
      v1::CountResponse rest;  // which is a DeleteRangeResponse on the wire
      rest.ParseFromArray(response().data(), static_cast<int>(response().size()));
      DropResponse();
      count_ = (deletes() ? count_ : 0) + rest.count();
    } else if (refusal.ok() && !cursor_.done) {
      return Route(/*begun=*/true);
    }
    ReleaseRequest();
    worker().stats().Count(rpc(), CodeToCount(refusal));
    if (refusal.ok()) {
      worker().budget().Add(Encode(EncodeKeyCount, count_));
      writer_.Finish(TakeResponse(), grpc::Status::OK, tag());
    } else {
      writer_.FinishWithError(ToGrpcStatus(WithProgress(refusal)), tag());
    }
  }

 private:
  [[nodiscard]] bool deletes() const { return rpc() == Rpc::kDeleteRange; }

  absl::Status Plan() {
    PGL_RETURN_IF_ERROR(Admit());
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Flatten());
    PGL_ASSIGN_OR_RETURN(cursor_.options, DecodeRangeRequest(rpc(), bytes));
    if (state().cluster == nullptr) ReleaseRequest();  // else the rest may go to another node
    return absl::OkStatus();
  }

  [[nodiscard]] absl::Status WithProgress(const absl::Status& error) const {
    if (!deletes() || count_ == 0) return error;
    return {error.code(), absl::StrCat(error.message(), "; keys deleted so far: ", count_)};
  }

  KvService& service_;
  grpc::ServerAsyncResponseWriter<grpc::ByteBuffer> writer_;
  bool accepted_ = false;
  ScanCursor cursor_;
  uint64_t count_ = 0;
};

}  // namespace

void AcceptRangeCall(KvService& service, Worker& worker, Rpc method) {
  new RangeCall(service, worker, method);
}

}  // namespace pangolin::server
