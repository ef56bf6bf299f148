#include "server/daemon/kv/watch_call.h"

#include <chrono>
#include <memory>
#include <optional>
#include <utility>

#include <absl/cleanup/cleanup.h>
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
      if (caught_up_) HoldUpHandover(false);
      Continue();
    }
  }

  void OnTurn() override {
    woken_ = false;
    if (pending_) {
      worker().AskForSideTurn(*this, Worker::Side::kRead);
    } else {
      Deliver(EncodePage(worker().budget(), false));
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
    if (state_ == State::kQuiet && (OwesPosition() || short_since_)) OnWake();
  }
  void OnDrain() override { detour() != nullptr ? detour()->Cancel() : OnWake(); }
  void OnClusterTurn() override {
    if (IsDeposed()) OnWake();
  }

 private:
  enum class State { kAccepting, kBusy, kQuiet, kFinishing };

  void OnEnded() override { OnWake(); }

  void OnAccepted() {
    Begin();
    AcceptWatch(service_, worker());
    if (const absl::Status opened = OpenStream(); !opened.ok()) {
      Finish(ToGrpcStatus(opened));
    } else if (const absl::Status admitted = Admit(); !admitted.ok()) {
      End(admitted);
    } else {
      Route();
    }
  }

  void RunHere() override {
    const absl::Status planned = Plan();
    // Until the existing keys have all been sent, it has no position from which to go on elsewhere.
    HoldUpHandover(options_.with_existing);
    planned.ok() ? Continue() : End(planned);
  }

  absl::Status Plan() {
    PGL_ASSIGN_OR_RETURN(const std::string_view bytes, Flatten());
    PGL_ASSIGN_OR_RETURN(options_, DecodeWatchRequest(bytes));
    ReleaseRequest();
    options_.on_change = [this] { worker().Wake(*this); };
    options_.may_hold = [this](uint64_t more) { return TakeMemory(static_cast<int64_t>(more)); };
    return absl::OkStatus();
  }

  bool TakeMemory(int64_t bytes) {
    const bool fits = budget_->TryTake(bytes, taken_bytes_);
    if (fits) taken_bytes_ += bytes;
    return fits;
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
    budget_ = &budget;
    const absl::Cleanup give_back = [&] { budget.Add(-std::exchange(taken_bytes_, 0)); };
    const absl::StatusOr<WatchPage> page = may_wait ? watcher_->Next() : watcher_->TryNext();
    if (absl::IsResourceExhausted(page.status())) return AwaitMemory();
    PGL_RETURN_IF_ERROR(page.status());
    short_since_.reset();
    caught_up_ |= page->caught_up;
    more_ = page->more;
    pending_ = page->pending;
    if (page->changes.empty() && !page->caught_up && (page->position.empty() || !OwesPosition())) {
      return absl::OkStatus();
    }
    budget.Add(Encode(EncodeWatchResponse, *page));
    last_page_ = RoughlyNow();
    RequestStats::Add(worker().stats().watched_changes, page->changes.size());
    return absl::OkStatus();
  }

  // As when many watches get one large value, they take turns. The refusal has stalled calls cut
  // off, so if there is still no room after that, there never will be.
  absl::Status AwaitMemory() {
    const RequestClock::time_point now = RoughlyNow();
    const auto patience =
        absl::ToChronoMilliseconds(state().options.limits.stall_timeout + absl::Seconds(2));
    more_ = false;
    if (short_since_ && now - *short_since_ < patience) return absl::OkStatus();
    absl::Status refusal = RefuseBytes(
        rpc(), [this] { return ClientName(); }, state().telemetry);
    return std::exchange(short_since_, now) ? refusal : absl::OkStatus();
  }

  void Continue() {
    state_ = State::kBusy;
    if (state().gate.closed()) {
      End(Unexecuted(StoppingError()));
    } else if (detour() != nullptr) {
      detour()->Next();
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
  bool caught_up_ = false;
  bool more_ = true;
  bool pending_ = true;  // starting may have to wait
  RequestClock::time_point last_page_;
  std::optional<RequestClock::time_point> short_since_;  // of memory for its next page
  ResponseBudget* budget_ = nullptr;
  int64_t taken_bytes_ = 0;
};

}  // namespace

void AcceptWatch(KvService& service, Worker& worker) { new WatchCall(service, worker); }

}  // namespace pangolin::server
