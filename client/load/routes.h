// The ways in which a workload's steps reach the server. Only driver.cc includes this.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include <google/protobuf/arena.h>

#include "client/channel.h"
#include "client/load/workload.h"
#include "pangolin/v1/kv.grpc.pb.h"

namespace pangolin::load {

// Each tag on the queue points to one of these.
using Handler = std::function<void(bool ok)>;

class Route;

// The steps that travel together.
struct Call {
  Route* route = nullptr;
  client::Deadline due;
  std::vector<Step> steps;
};

// What the routes of one run share.
struct Link {
  Link(const client::Options& given, Workload& work, std::function<void(Call&)> answered)
      : options(given), workload(work), on_answer(std::move(answered)) {}

  // Keeps the first failure, which ends the run. Returns whether there has been none.
  bool Expect(const absl::Status& outcome) {
    status.Update(outcome);
    return status.ok();
  }
  bool Expect(const grpc::Status& outcome) { return Expect(client::FromGrpc(outcome, options)); }

  // Makes `slot` ready for a new call.
  grpc::ClientContext* NewContext(std::optional<grpc::ClientContext>& slot) const {
    client::Authorize(slot.emplace(), options);
    return &*slot;
  }

  void Encode(Step& step, v1::PutRequest& request) {
    workload.WriteKey(step.index, *request.mutable_key());
    workload.PreparePut(step, *request.mutable_value());
    request.set_ttl_millis(workload.dataset().ttl.count());
  }
  void Encode(Step& step, v1::GetRequest& request) {
    workload.WriteKey(step.index, *request.mutable_key());
    workload.PrepareGet(step);
  }
  void Check(const Step& step, const v1::GetResponse& answer) {
    Expect(workload.CheckGet(step, answer.value(), answer.found() ? answer.version() : 0));
  }

  const client::Options& options;
  Workload& workload;
  const std::function<void(Call&)> on_answer;
  const std::shared_ptr<grpc::Channel> channel = client::OpenChannel(options);
  v1::Kv::Stub stub{channel};
  grpc::CompletionQueue queue;
  absl::Status status;
};

// Cancel it and drain the queue before destroying it.
class Route {
 public:
  virtual ~Route() = default;

  // Leads to Link::on_answer, or to a failure.
  virtual void Send(Call& call) = 0;
  virtual void Cancel() = 0;
};

// Carries one step at a time.
class UnaryRoute final : public Route {
 public:
  explicit UnaryRoute(Link& link) : link_(link) {}

  void Send(Call& call) override {
    call_ = &call;
    Step& step = call.steps.front();
    // A reader lives in its call's arena: the scan's must go first, and the others need no keeping.
    scan_.reset();
    grpc::ClientContext* context = link_.NewContext(context_);
    if (step.kind == Step::Kind::kPut) {
      link_.Encode(step, put_);
      link_.stub.AsyncPut(context, put_, &link_.queue)->Finish(&stored_, &status_, &on_finish_);
    } else if (step.kind == Step::Kind::kScan) {
      v1::ScanRequest request;
      link_.workload.WriteKey(step.index, *request.mutable_start_key());
      link_.workload.WriteKey(step.end_index, *request.mutable_end_key());
      page_.Clear();
      scan_ = link_.stub.AsyncScan(context, request, &link_.queue, &on_page_);
    } else {
      link_.Encode(step, get_);
      link_.stub.AsyncGet(context, get_, &link_.queue)->Finish(&got_, &status_, &on_finish_);
    }
  }

  void Cancel() override {
    if (context_) context_->TryCancel();
  }

 private:
  void OnPage(bool ok) {
    if (!ok) return scan_->Finish(&status_, &on_finish_);
    for (const v1::Entry& entry : page_.entries()) {
      link_.Expect(link_.workload.CheckScanEntry(call_->steps.front(), entry.key(), entry.value(),
                                                 entry.version()));
    }
    scan_->Read(&page_, &on_page_);
  }

  void OnFinish() {
    if (!link_.Expect(status_)) return;
    const Step& step = call_->steps.front();
    if (step.kind == Step::Kind::kPut) {
      link_.workload.OnPut(step, stored_.version());
    } else if (step.kind == Step::Kind::kScan) {
      link_.Expect(link_.workload.CheckScanEnd(step));
    } else {
      link_.Check(step, got_);
    }
    link_.on_answer(*call_);
  }

  Link& link_;
  Call* call_ = nullptr;
  std::optional<grpc::ClientContext> context_;
  std::unique_ptr<grpc::ClientAsyncReader<v1::ScanResponse>> scan_;
  v1::PutRequest put_;
  v1::PutResponse stored_;
  v1::GetRequest get_;
  v1::GetResponse got_;
  v1::ScanResponse page_;
  grpc::Status status_;
  Handler on_page_ = [this](bool ok) { OnPage(ok); };
  Handler on_finish_ = [this](bool /*ok*/) { OnFinish(); };
};

// One Pipeline stream, with any number of messages in flight.
class PipelineRoute final : public Route {
 public:
  explicit PipelineRoute(Link& link) : link_(link) {
    client::Authorize(context_, link.options);
    stream_ = link.stub.AsyncPipeline(&context_, &link.queue, &on_start_);
  }

  void Send(Call& call) override {
    unsent_.push_back(&call);
    WriteNext();
  }

  void Cancel() override { context_.TryCancel(); }

 private:
  void WriteNext() {
    if (!writable_ || unsent_.empty()) return;
    writable_ = false;
    std::vector<Step>& steps = unsent_.front()->steps;
    awaited_.push_back(unsent_.front());
    unsent_.pop_front();
    auto& operations = *request_.mutable_operations();
    while (std::cmp_less(operations.size(), steps.size())) operations.Add();
    while (std::cmp_greater(operations.size(), steps.size())) operations.RemoveLast();
    auto operation = operations.begin();
    for (Step& step : steps) {
      if (step.kind == Step::Kind::kPut) {
        link_.Encode(step, *operation->mutable_put());
      } else if (step.kind == Step::Kind::kDelete) {
        link_.workload.WriteKey(step.index, *operation->mutable_remove()->mutable_key());
      } else {
        link_.Encode(step, *operation->mutable_get());
      }
      ++operation;
    }
    stream_->Write(request_, &on_write_);
  }

  // A read is always waiting, so a write that fails can leave the reporting to it.
  void OnWrite(bool ok) {
    writable_ = ok;
    WriteNext();
  }

  void ReadNext() {
    arena_.Reset();
    response_ = google::protobuf::Arena::CreateMessage<v1::PipelineResponse>(&arena_);
    stream_->Read(response_, &on_read_);
  }

  void OnRead(bool ok) {
    if (!ok) return stream_->Finish(&status_, &on_finish_);
    if (awaited_.empty() ||
        std::cmp_not_equal(response_->results_size(), awaited_.front()->steps.size())) {
      link_.Expect(absl::InternalError("wrong answer: the results do not match the operations"));
      return;
    }
    Call& call = *awaited_.front();
    awaited_.pop_front();
    auto step = call.steps.begin();
    for (const v1::Result& result : response_->results()) {
      if (result.has_error()) {
        link_.Expect(client::ServerError(result.error().code(), result.error().message()));
      } else if (step->kind == Step::Kind::kPut) {
        link_.workload.OnPut(*step, result.put().version());
      } else if (step->kind != Step::Kind::kDelete) {
        link_.Check(*step, result.get());
      }
      ++step;
    }
    ReadNext();
    link_.on_answer(call);
  }

  Link& link_;
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientAsyncReaderWriter<v1::PipelineRequest, v1::PipelineResponse>> stream_;
  bool writable_ = false;
  std::deque<Call*> unsent_;
  std::deque<Call*> awaited_;
  v1::PipelineRequest request_;  // rewritten in place, which allocates nothing
  google::protobuf::Arena arena_;
  v1::PipelineResponse* response_ = nullptr;
  grpc::Status status_;
  Handler on_start_ = [this](bool ok) {
    ReadNext();
    OnWrite(ok);
  };
  Handler on_write_ = [this](bool ok) { OnWrite(ok); };
  Handler on_read_ = [this](bool ok) { OnRead(ok); };
  Handler on_finish_ = [this](bool /*ok*/) {
    link_.Expect(status_.ok() ? grpc::Status(grpc::UNAVAILABLE, "it ended the stream") : status_);
  };
};

}  // namespace pangolin::load
