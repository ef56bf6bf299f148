#include "client/load/driver.h"

#include <algorithm>
#include <deque>
#include <memory>
#include <optional>
#include <vector>

#include "client/load/metronome.h"
#include "client/load/routes.h"
#include "client/load/schedule.h"
#include "client/route/router.h"
#include "pangolin/v1/admin.grpc.pb.h"

namespace pangolin::load {
namespace {

using client::Clock;
using client::Deadline;

constexpr std::chrono::milliseconds kObserveInterval{200};

template <typename Request, typename Response>
bool CallAndWait(Link& link,
                 grpc::Status (v1::Kv::Stub::*method)(grpc::ClientContext*, const Request&,
                                                      Response*),
                 const std::string& key, Request request = {}) {
  grpc::ClientContext context;
  context.set_deadline(client::ToTimespec(client::DeadlineAfter(link.options.timeout)));
  client::Authorize(context, link.options);
  request.set_key(key);
  Response response;
  return link.Expect((link.stub.*method)(&context, request, &response));
}

// Scribbles on one key and reads it back, which makes the server repair it. There is one fault at
// a time, since two in a column would lose data.
class Drill {
 public:
  explicit Drill(Link& link) : link_(link), admin_(link.channel) {
    get_.set_key(link.workload.dataset().prefix + "drill");
    fault_.set_kind(v1::FAULT_KIND_SCRIBBLE);
    fault_.set_key(get_.key());
    put_.mutable_value()->assign(link.workload.dataset().value_bytes, 'd');
  }

  [[nodiscard]] bool busy() const { return busy_; }
  [[nodiscard]] uint64_t repairs() const { return repairs_; }

  bool PutKey() { return CallAndWait(link_, &v1::Kv::Stub::Put, get_.key(), put_); }
  bool DeleteKey() { return CallAndWait(link_, &v1::Kv::Stub::Delete, get_.key()); }

  void Start() {
    busy_ = true;
    fault_.set_seed(link_.workload.dataset().seed + repairs_);
    admin_.AsyncInjectFault(link_.NewContext(context_), fault_, &link_.queue)
        ->Finish(&site_, &status_, &on_damaged_);
  }

  void Cancel() {
    if (context_) context_->TryCancel();
  }

 private:
  Link& link_;
  v1::Admin::Stub admin_;
  std::optional<grpc::ClientContext> context_;
  v1::PutRequest put_;
  v1::InjectFaultRequest fault_;
  v1::InjectFaultResponse site_;
  v1::GetRequest get_;
  v1::GetResponse got_;
  grpc::Status status_;
  bool busy_ = false;
  uint64_t repairs_ = 0;
  Handler on_damaged_ = [this](bool /*ok*/) {
    if (!link_.Expect(status_)) return;
    link_.stub.AsyncGet(link_.NewContext(context_), get_, &link_.queue)
        ->Finish(&got_, &status_, &on_read_);
  };
  Handler on_read_ = [this](bool /*ok*/) {
    if (link_.Expect(status_) && got_.value() != put_.value()) {
      link_.Expect(absl::InternalError("wrong answer: " + get_.key() + " came back damaged"));
    }
    busy_ = false;
    ++repairs_;
  };
};

// A schedule, and what wakes the driver for it.
class Beat {
 public:
  Beat(Deadline start, double calls_per_second, grpc::CompletionQueue& queue)
      : schedule(start, calls_per_second) {
    // Calls that follow each other more closely leave no time to sleep.
    if (std::chrono::duration<double>(1 / calls_per_second) > 2 * Metronome::kLead) {
      metronome_.emplace(schedule, queue, this);
    }
  }

  [[nodiscard]] bool MustSpin(Deadline now) const {
    return !metronome_ || now >= schedule.due() - Metronome::kLead;
  }
  // Returns whether `tag` was its own.
  bool Hear(const void* tag) {
    if (tag != this || !metronome_) return false;
    metronome_->Heard();
    return true;
  }

  Schedule schedule;

 private:
  std::optional<Metronome> metronome_;
};

class Driver {
 public:
  Driver(const client::Options& connection, Workload& workload, const Shape& shape)
      : shape_(shape), link_(connection, workload, [this](Call& call) { OnAnswer(call); }) {}
  Driver(const Driver&) = delete;
  Driver& operator=(const Driver&) = delete;

  ~Driver() {
    beat_.reset();
    drill_beat_.reset();
    for (const auto& route : routes_) route->Cancel();
    drill_.Cancel();
    link_.queue.Shutdown();
    void* tag = nullptr;
    bool ok = false;
    while (link_.queue.Next(&tag, &ok)) {
    }
  }

  absl::StatusOr<Tally> Run(absl::FunctionRef<void(const Tally&)> observe) {
    // The first call connects, which is no part of the measurement.
    if (!CallAndWait(link_, &v1::Kv::Stub::Get, link_.workload.dataset().prefix) ||
        (shape_.repair_rate > 0 && !drill_.PutKey())) {
      return link_.status;
    }
    OpenRoutes();
    const Deadline start = Clock::now();
    end_ = start + std::min(shape_.duration, client::kLongestTimeout);
    if (shape_.rate > 0)
      beat_.emplace(start, static_cast<double>(shape_.rate) / shape_.batch, link_.queue);
    if (shape_.repair_rate > 0) drill_beat_.emplace(start, shape_.repair_rate, link_.queue);

    last_progress_ = start;
    for (Deadline observed = start; link_.status.ok();) {
      const Deadline now = Clock::now();
      tally_.elapsed = now - start;
      if (now < end_) SendWhatIsDue(now);
      if (idle_.size() == calls_.size() && !drill_.busy()) {
        if (now >= end_) break;
        last_progress_ = now;
      }
      if (now - observed >= kObserveInterval) {
        observed = now;
        observe(tally_);
      }
      Poll(now);
    }
    if (!link_.status.ok()) return link_.status;
    if (beat_) {
      tally_.unsent = beat_->schedule.Abandon(end_, Clock::now(), shape_.batch, tally_.latency);
    }
    tally_.repairs = drill_.repairs();
    if (shape_.repair_rate > 0 && !drill_.DeleteKey()) return link_.status;
    return tally_;
  }

 private:
  void OpenRoutes() {
    for (uint32_t i = 0; i < shape_.streams; ++i) {
      routes_.push_back(std::make_unique<PipelineRoute>(link_));
    }
    calls_.resize(size_t{std::max(shape_.streams, 1U)} * shape_.in_flight);
    for (size_t i = 0; i < calls_.size(); ++i) {
      if (shape_.streams == 0) routes_.push_back(std::make_unique<UnaryRoute>(link_));
      calls_[i].route = routes_[i % routes_.size()].get();
      idle_.push_back(&calls_[i]);
    }
  }

  void SendWhatIsDue(Deadline now) {
    while (!idle_.empty() && (!beat_ || beat_->schedule.due() <= now)) {
      Call& call = *idle_.front();
      for (Step step; call.steps.size() < shape_.batch && link_.workload.Next(step);) {
        call.steps.push_back(step);
      }
      if (call.steps.empty()) {
        end_ = now;
        return;
      }
      idle_.pop_front();
      call.due = beat_ ? beat_->schedule.Take() : Clock::now();
      call.route->Send(call);
    }
    if (drill_beat_ && !drill_.busy() && drill_beat_->schedule.due() <= now) {
      drill_beat_->schedule.Take();
      drill_.Start();
    }
  }

  // A read-modify-write is one operation, which ends when its put is answered.
  void OnAnswer(Call& call) {
    const size_t finished = std::erase_if(
        call.steps, [](const Step& step) { return step.kind != Step::Kind::kGetThenPut; });
    tally_.operations += finished;
    tally_.latency.Add(Clock::now() - call.due, finished);
    if (call.steps.empty()) return idle_.push_back(&call);
    for (Step& step : call.steps) step.kind = Step::Kind::kPut;
    call.route->Send(call);
  }

  // Handles one event, unless something else comes due first.
  void Poll(Deadline now) {
    Deadline wake = now + kObserveInterval;
    if (now < end_) {
      wake = std::min(wake, end_);
      if (beat_ && !idle_.empty() && beat_->MustSpin(now)) wake = now;
      if (drill_beat_ && !drill_.busy() && drill_beat_->MustSpin(now)) wake = now;
    }
    const gpr_timespec deadline =
        wake <= now ? gpr_inf_past(GPR_CLOCK_MONOTONIC) : client::ToTimespec(wake);
    void* tag = nullptr;
    bool ok = false;
    if (link_.queue.AsyncNext(&tag, &ok, deadline) == grpc::CompletionQueue::GOT_EVENT &&
        !(beat_ && beat_->Hear(tag)) && !(drill_beat_ && drill_beat_->Hear(tag))) {
      last_progress_ = now;
      (*static_cast<Handler*>(tag))(ok);
    } else if (now - last_progress_ > std::min(link_.options.timeout, client::kLongestTimeout)) {
      link_.Expect(client::TimeoutError(link_.options.address));
    }
  }

  const Shape shape_;
  Link link_;
  Drill drill_{link_};
  std::vector<std::unique_ptr<Route>> routes_;
  std::vector<Call> calls_;
  std::deque<Call*> idle_;
  std::optional<Beat> beat_;
  std::optional<Beat> drill_beat_;
  Deadline end_;
  Deadline last_progress_;
  Tally tally_;
};

}  // namespace

absl::StatusOr<Tally> Drive(const client::Options& connection, Workload& workload, Mix mix,
                            const Shape& shape, absl::FunctionRef<void(const Tally&)> observe) {
  client::DisableDeadlockDetector();
  workload.Begin(mix);
  if (!client::IsList(connection.address)) return Driver(connection, workload, shape).Run(observe);
  // A run measures one server, so it stays with the one that serves at its start.
  const auto router = client::RouteToPrimary(connection, [] {});
  const std::optional<client::Route> route =
      router->AwaitRoute(client::Effect::kRead, client::DeadlineAfter(connection.timeout));
  if (!route) return router->Timeout();
  client::Options primary = connection;
  primary.address = route->link->options.address;
  return Driver(primary, workload, shape).Run(observe);
}

absl::StatusOr<Tally> Sweep(const client::Options& connection, Workload& workload, Mix mix,
                            absl::FunctionRef<void(const Tally&)> observe) {
  constexpr size_t kMessageBytes = size_t{256} << 10;
  const Dataset& dataset = workload.dataset();
  const size_t entry_bytes = dataset.prefix.size() + kKeyDigits + dataset.value_bytes;
  const auto batch =
      static_cast<uint32_t>(std::clamp<size_t>(kMessageBytes / entry_bytes, 1, 1000));
  return Drive(connection, workload, mix, {.streams = 1, .batch = batch, .in_flight = 2}, observe);
}

}  // namespace pangolin::load
