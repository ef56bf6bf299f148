#include "server/daemon/kv/side_thread.h"

#include <pthread.h>

#include <absl/strings/str_cat.h>
#include <grpc/support/time.h>
#include <grpcpp/alarm.h>

#include "server/daemon/errors.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {
namespace {

// As many as one connection may have. A get waits here with no memory to its name, so the limit on
// bytes does not bound them.
constexpr size_t kMaxWaitingJobs = 1024;

}  // namespace

// It is a call itself so as to have a tag on the worker's queue, and keep the worker running.
class SideThread::Job final : public Call {
 public:
  Job(Worker& worker, Call& call) : Call(worker), call_(call) {}

  void Run(Group& group) {
    refusal_ = worker().state().drain_expired ? StoppingError() : call_.OnSideTurn(group);
    group.Execute([](Call&) {}, [](Call&) {});
    group.budget().ShareAnyChange();
    alarm_.Set(worker().queue(), gpr_inf_past(GPR_CLOCK_MONOTONIC), tag());
  }

  void OnCompletion(bool /*ok*/) override {
    call_.OnReady(refusal_);
    delete this;
  }

 private:
  Call& call_;
  absl::Status refusal_;
  grpc::Alarm alarm_;
};

SideThread::SideThread(Worker& worker)
    : worker_(worker),
      group_(worker, Group::LargeReads::kRun),
      turn_(worker.state().NextLargeTurn()),
      thread_([this](const std::stop_token& stop) { RunJobs(stop); }) {}

void SideThread::Run(Call& call) {
  std::unique_lock lock(mutex_);
  if (jobs_.size() < kMaxWaitingJobs) {
    jobs_.push_back(new Job(worker_, call));
    wake_.notify_one();
    return;
  }
  lock.unlock();
  const std::string cause = absl::StrCat(kMaxWaitingJobs, " large requests are waiting already");
  worker_.state().telemetry.Refuse(Refusal::kStreams, "a large request", cause,
                                   [&] { return call.ClientName(); });
  call.OnReady(absl::ResourceExhaustedError(cause));
}

void SideThread::RunJobs(const std::stop_token& stop) {
  (void)pthread_setname_np(pthread_self(), "pangolin-side");
  std::unique_lock lock(mutex_);
  while (wake_.wait(lock, stop, [this] { return !jobs_.empty(); })) {
    Job* job = jobs_.front();
    jobs_.pop_front();
    lock.unlock();
    {
      const std::scoped_lock turn(turn_);
      job->Run(group_);
    }
    lock.lock();
  }
}

}  // namespace pangolin::server
