// Calls go only to a node that has shown that it serves, by answering a probe: an empty Txn. So no
// write is left in doubt by a node that was dead, paused or about to close before it was sent.
#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <mutex>
#include <string>
#include <thread>
#include <utility>

#include <absl/strings/str_cat.h>

#include "client/route/router.h"
#include "client/route/search.h"
#include "common/standard_streams.h"

namespace pangolin::client {
namespace {

// A node that stops goes on refusing calls for 300 ms before it closes. A write that follows an
// answer by less than this is therefore refused or run, and never cut off.
constexpr std::chrono::milliseconds kFreshFor{100};
// A paused node's kernel still accepts connections, so only time tells it from a slow one.
constexpr std::chrono::milliseconds kHastyConnect = std::chrono::seconds(1);
// A node that knows no primary holds a call for 3 s.
constexpr std::chrono::seconds kProbeTimeout{4};
// A channel learns of a broken connection a moment after its calls do.
constexpr std::chrono::milliseconds kChannelLag{5};
// A node passes calls on for so long, and then the primary is sought again.
constexpr std::chrono::seconds kRelayFor{10};
// A route that has lasted so long has ended its search.
constexpr std::chrono::seconds kSettledAfter{1};

std::optional<std::string> HintIn(const grpc::ClientContext& context) {
  const auto& trailers = context.GetServerTrailingMetadata();
  const auto found = trailers.find(kPrimaryTrailer);
  if (found == trailers.end()) return std::nullopt;
  return std::string(found->second.data(), found->second.size());
}

class PrimaryFinder final : public Router {
 public:
  PrimaryFinder(Options options, std::function<void()> on_change)
      : options_(std::move(options)),
        on_change_(std::move(on_change)),
        search_(SplitAddresses(options_.address)),
        thread_([this] { Run(); }) {}
  PrimaryFinder(const PrimaryFinder&) = delete;
  PrimaryFinder& operator=(const PrimaryFinder&) = delete;
  ~PrimaryFinder() override {
    {
      const Lock lock(mutex_);
      stopping_ = true;
      if (probe_ != nullptr) probe_->TryCancel();
    }
    work_.notify_one();
    thread_.join();
  }

  std::optional<Route> TryRoute(Effect effect) override {
    const Lock lock(mutex_);
    return Offer(effect);
  }

  std::optional<Route> AwaitRoute(Effect effect, Deadline deadline) override {
    Lock lock(mutex_);
    while (Clock::now() < deadline) {
      if (std::optional<Route> route = Offer(effect)) return route;
      changed_.wait_until(lock, deadline);
    }
    return std::nullopt;
  }

  [[nodiscard]] uint64_t generation() const override { return generation_; }

  void NoteAnswer(const Route& route) override {
    const Lock lock(mutex_);
    if (route.generation != generation_) return;
    visit_.answered_at = Clock::now();
    visit_.has_served = true;
  }

  Ending NoteEnd(const Route& route, const absl::Status& status,
                 const grpc::ClientContext& context) override {
    if (!absl::IsUnavailable(status)) return Ending::kFinal;
    const std::optional<std::string> hint = HintIn(context);
    const Lock lock(mutex_);
    if (route.generation == generation_) {
      if (hint || !IsConnected()) {
        MoveOn(status, hint);
      } else {
        // The fault may be this call's alone. A probe will tell.
        visit_.trusted = false;
        visit_.not_before = Clock::now() + kChannelLag;
        last_failure_ = status;
      }
    }
    return hint ? Ending::kRefused : Ending::kBroken;
  }

  [[nodiscard]] absl::Status Timeout() const override {
    const Lock lock(mutex_);
    absl::Status timeout = TimeoutError(options_.address);
    if (visit_.trusted || last_failure_.ok()) return timeout;
    return WithRemark(timeout, absl::StrCat("no primary was found: ", last_failure_.message()));
  }

 private:
  using Lock = std::unique_lock<std::mutex>;

  // What is known of the node of the present generation.
  struct Visit {
    Search::Step step;
    Deadline not_before;
    std::shared_ptr<Link> link;     // made by the first probe
    std::optional<Deadline> since;  // when a probe first passed
    Deadline answered_at;
    bool trusted = false;  // a probe has passed, and no call has broken since
    bool has_served = false;
  };

  // From here on, all need the mutex but Run.
  [[nodiscard]] bool IsConnected() const {
    return visit_.link->channel->GetState(false) == GRPC_CHANNEL_READY;
  }

  [[nodiscard]] Route Present() const { return {visit_.link, visit_.step.direct, generation_}; }

  std::optional<Route> Offer(Effect effect) {
    const Deadline now = Clock::now();
    if (!visit_.step.direct && visit_.since && now - *visit_.since > kRelayFor) {
      search_.Resume();
      Begin({.node = visit_.step.node});
    }
    const bool fresh = effect == Effect::kRead || now - visit_.answered_at < kFreshFor;
    if (visit_.trusted && fresh && IsConnected()) return Present();
    if (!std::exchange(wanted_, true)) work_.notify_one();
    return std::nullopt;
  }

  void MoveOn(const absl::Status& failure, const std::optional<std::string>& hint) {
    const Deadline now = Clock::now();
    if (visit_.has_served || (visit_.since && now - *visit_.since > kSettledAfter)) search_.Reset();
    last_failure_ = failure;
    Begin(search_.After(visit_.step.node, hint, now));
  }

  void Begin(const Search::Step& step) {
    visit_ = {.step = step, .not_before = Clock::now() + step.pause};
    ++generation_;
    if (probe_ != nullptr) probe_->TryCancel();
    Announce();
  }

  void Announce() {
    changed_.notify_all();
    on_change_();
  }

  // It probes only while a call waits.
  void Run() {
    Lock lock(mutex_);
    while (!stopping_) {
      if (!wanted_) {
        work_.wait(lock);
      } else if (const Deadline not_before = visit_.not_before; Clock::now() < not_before) {
        work_.wait_until(lock, not_before);
      } else if (visit_.since && !visit_.trusted && !IsConnected()) {
        // To connect again to a paused node would only cost time.
        MoveOn(last_failure_, std::nullopt);
      } else {
        Probe(lock);
        wanted_ = false;
        Announce();
      }
    }
  }

  // A new channel for each visit, since one that has failed would wait out its back-off.
  [[nodiscard]] std::shared_ptr<Link> Connect(const Search::Step& step) const {
    Options options = options_;
    options.address = search_.address(step.node);
    options.wait_for_server = false;
    if (!step.patient) options.connect_timeout = std::min(options.connect_timeout, kHastyConnect);
    return std::make_shared<Link>(std::move(options), Keepalive::kBrisk);
  }

  void Probe(Lock& lock) {
    // The program may have closed a stream since the last connection was made.
    ReserveStandardStreams();
    if (visit_.link == nullptr) visit_.link = Connect(visit_.step);
    const Route route = Present();
    const Options& options = route.link->options;
    grpc::ClientContext context;
    route.Prepare(context);
    context.set_deadline(ToTimespec(DeadlineAfter(options.connect_timeout) + kProbeTimeout));
    probe_ = &context;
    lock.unlock();
    v1::TxnResponse response;
    const absl::Status status = FromGrpc(route.link->stub.Txn(&context, {}, &response), options);
    lock.lock();
    probe_ = nullptr;
    if (route.generation != generation_) return;
    // Any other error, such as for a bad token, is one that the calls should get for themselves.
    if (IsUnreachable(status)) return MoveOn(status, HintIn(context));
    visit_.trusted = true;
    visit_.answered_at = Clock::now();
    if (!visit_.since) visit_.since = visit_.answered_at;
    last_failure_ = absl::OkStatus();
  }

  const Options options_;
  const std::function<void()> on_change_;

  mutable std::mutex mutex_;
  std::condition_variable work_;     // for `thread_`
  std::condition_variable changed_;  // for calls that block
  Search search_;
  Visit visit_;
  std::atomic<uint64_t> generation_ = 0;  // changes only under the mutex
  absl::Status last_failure_;
  grpc::ClientContext* probe_ = nullptr;
  bool wanted_ = false;
  bool stopping_ = false;

  std::thread thread_;
};

}  // namespace

std::unique_ptr<Router> RouteToPrimary(const Options& options, std::function<void()> on_change) {
  return std::make_unique<PrimaryFinder>(options, std::move(on_change));
}

}  // namespace pangolin::client
