#include "server/daemon/kv/watch_call.h"

#include <chrono>
#include <memory>
#include <utility>

#include <pangolin/watch.h>

#include "engine/base/status.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/kv/kv_call.h"
#include "server/daemon/kv/wire.h"

namespace pangolin::server {
namespace {

// It reads a page only once the last has left, and holds just a position in between. While its
// range is quiet it has no operation under way, and costs its worker nothing.
class WatchCall final : public KvCall {
 public:
  WatchCall(KvService& service, Worker& worker)
      : KvCall(worker, Rpc::kWatch), service_(service), writer_(context()) {
    service.RequestWatch(context(), request_buffer(), &writer_, worker.queue(), worker.queue(),
                         tag());
  }
  WatchCall(const WatchCall&) = delete;
  WatchCall& operator=(const WatchCall&) = delete;
  ~WatchCall() override { StopWatching(); }

  void OnCompletion(bool ok) override {
    if (!ok || state_ == State::kFinishing) {
      if (state_ == State::kBusy) worker().stats().Count(rpc(), grpc::CANCELLED);
      state_ = State::kFinishing;
      Retire();
    } else if (std::exchange(state_, State::kBusy) == State::kAccepting) {
      OnAccepted();
    } else {
      OnSent();
      Continue();
    }
  }

  void OnTurn() override {
    woken_ = false;
    if (pending_) {
      worker().AskForSideTurn(*this, Worker::Side::kRead);
    } else {
      OnReady(EncodePage(worker().budget(), false));
    }
  }

  absl::Status OnSideTurn(Task& task) override { return EncodePage(task.budget(), true); }

  void OnReady(const absl::Status& refusal) override {
    if (!refusal.ok()) {
      End(refusal);
    } else if (has_response()) {
      NoteProgress();
      writer_.Write(TakeResponse(), tag());
    } else {
      Continue();
    }
  }

  void OnWake() override {
    woken_ = true;
    if (state_ == State::kQuiet) Continue();
  }
  void OnTick() override {
    if (state_ == State::kQuiet && OwesPosition()) OnWake();
  }
  void OnDrain() override { OnWake(); }

 private:
  enum class State { kAccepting, kBusy, kQuiet, kFinishing };

  void OnEnded() override { OnWake(); }

  void OnAccepted() {
    Begin();
    AcceptWatch(service_, worker());
    if (const absl::Status opened = OpenStream(); !opened.ok()) {
      Finish(ToGrpcStatus(opened));
    } else if (const absl::Status planned = Plan(); !planned.ok()) {
      End(planned);
    } else {
      Continue();
    }
  }

  absl::Status Plan() {
    PGL_RETURN_IF_ERROR(Admit());
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Flatten());
    PGL_ASSIGN_OR_RETURN(options_, DecodeWatchRequest(bytes));
    ReleaseRequest();
    options_.on_change = [this] { worker().Wake(*this); };
    return absl::OkStatus();
  }

  [[nodiscard]] bool OwesPosition() const {
    constexpr std::chrono::seconds kLongestSilence{3};
    return RoughlyNow() - last_page_ >= kLongestSilence;
  }

  absl::Status EncodePage(ResponseBudget& budget, bool may_wait) {
    PGL_RETURN_IF_ERROR(CheckAwaited());
    PGL_RETURN_IF_ERROR(Authorize(Role::kRead, "Watch"));
    if (watcher_ == nullptr) {
      PGL_ASSIGN_OR_RETURN(watcher_, Watcher::Start(state().store, std::move(options_)));
    }
    PGL_ASSIGN_OR_RETURN(const WatchPage page, may_wait ? watcher_->Next() : watcher_->TryNext());
    more_ = page.more;
    pending_ = page.pending;
    if (page.changes.empty() && !page.caught_up && (page.position.empty() || !OwesPosition())) {
      return absl::OkStatus();
    }
    const auto bytes = static_cast<int64_t>(WatchResponseBytes(page));
    if (!budget.TryTake(bytes, 0)) {
      return RefuseBytes(
          rpc(), [this] { return ClientName(); }, state().telemetry);
    }
    Encode(EncodeWatchResponse, page);
    last_page_ = RoughlyNow();
    RequestStats::Add(worker().stats().watched_changes, page.changes.size());
    return absl::OkStatus();
  }

  void Continue() {
    state_ = State::kBusy;
    if (state().gate.closed()) {
      End(StoppingError());
    } else if (more_ || woken_) {
      worker().AskForTurn(*this);
    } else {
      state_ = State::kQuiet;
    }
  }

  // Its length says nothing of the server's speed, so it stays out of the histogram.
  void End(const absl::Status& status) {
    ReleaseRequest();
    worker().stats().Count(rpc(),
                           absl::IsOutOfRange(status) ? grpc::OUT_OF_RANGE : CodeToCount(status));
    Finish(ToWatchStatus(status));
  }

  void Finish(const grpc::Status& status) {
    StopWatching();
    state_ = State::kFinishing;
    writer_.Finish(status, tag());
  }

  void StopWatching() {
    if (std::exchange(watcher_, nullptr) != nullptr) worker().ForgetWakes(*this);
  }

  KvService& service_;
  grpc::ServerAsyncWriter<grpc::ByteBuffer> writer_;
  State state_ = State::kAccepting;
  bool woken_ = false;  // since its last turn began

  // These go with it to a side thread.
  WatchOptions options_;
  std::unique_ptr<Watcher> watcher_;
  bool more_ = true;
  bool pending_ = true;  // starting may have to wait
  RequestClock::time_point last_page_;
};

}  // namespace

void AcceptWatch(KvService& service, Worker& worker) { new WatchCall(service, worker); }

}  // namespace pangolin::server
