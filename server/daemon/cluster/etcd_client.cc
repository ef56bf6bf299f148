#include "server/daemon/cluster/etcd_client.h"

#include <absl/strings/str_cat.h>
#include <google/protobuf/util/json_util.h>
#include <grpc/support/time.h>

#include "engine/base/status.h"
#include "internal/etcd.grpc.pb.h"

namespace pangolin::server {
namespace {

using etcdserverpb::KV;
using etcdserverpb::TxnRequest;

std::string ToText(const peer::Config& config) {
  std::string text;
  PGL_CHECK(google::protobuf::util::MessageToJsonString(config, &text).ok());
  return text;
}

void AddPut(TxnRequest::Step& step, const std::string& key, const std::string& value) {
  step.mutable_request_put()->set_key(key);
  step.mutable_request_put()->set_value(value);
}

}  // namespace

EtcdClient::EtcdClient(Dialer& dialer, const ClusterOptions& options)
    : dialer_(dialer),
      addresses_(options.EtcdAddresses()),
      key_(absl::StrCat("/pangolin/", options.name, "/config")),
      scratch_key_(absl::StrCat("/pangolin/", options.name, "/scratch")) {}

// After an error the next call goes to the next member.
template <typename Call>
absl::Status EtcdClient::Ask(Call call) {
  constexpr int kPatienceMillis = 1000;
  const std::string& address = addresses_[current_];
  PGL_ASSIGN_OR_RETURN(const auto channel, dialer_.Dial(address, Dialer::Use::kEtcd));
  grpc::ClientContext context;
  context.set_deadline(gpr_time_from_millis(kPatienceMillis, GPR_TIMESPAN));
  // A member that is known to be down is passed over at once, and gRPC then says why.
  context.set_wait_for_ready(channel->GetState(true) != GRPC_CHANNEL_TRANSIENT_FAILURE);
  // Without a leader, a member would sit on the call.
  context.AddMetadata("hasleader", "true");
  const grpc::Status status = call(*KV::NewStub(channel), context);
  if (status.ok()) return absl::OkStatus();
  current_ = (current_ + 1) % addresses_.size();
  return absl::UnavailableError(absl::StrCat(address, ": ", status.error_message()));
}

absl::StatusOr<EtcdClient::Value> EtcdClient::Decode(const etcdserverpb::RangeResponse& response) {
  if (response.kvs().empty()) return Value();
  const std::string& text = response.kvs(0).value();
  if (last_ && text == last_text_) return last_;
  peer::Config config;
  google::protobuf::util::JsonParseOptions options;
  options.ignore_unknown_fields = true;
  if (!google::protobuf::util::JsonStringToMessage(text, &config, options).ok() ||
      config.id() == 0 || config.epoch() == 0 || !replication::IsMember(config, config.primary())) {
    return absl::DataLossError(absl::StrCat("its key ", key_, " holds what no node has written"));
  }
  last_text_ = text;
  return last_ = std::move(config);
}

// etcd orders a Txn among its writes only if it has a put. So either branch has one.
absl::StatusOr<EtcdClient::Value> EtcdClient::Run(TxnRequest& request) {
  AddPut(*request.add_failure(), scratch_key_, "");
  request.add_failure()->mutable_request_range()->set_key(key_);
  request.add_success()->mutable_request_range()->set_key(key_);
  etcdserverpb::TxnResponse response;
  PGL_RETURN_IF_ERROR(Ask([&](KV::Stub& stub, grpc::ClientContext& context) {
    return stub.Txn(&context, request, &response);
  }));
  if (response.responses_size() != 2) return absl::InternalError("its answer makes no sense");
  return Decode(response.responses(1).response_range());
}

absl::StatusOr<EtcdClient::Value> EtcdClient::Read(bool surely) {
  if (surely) {
    TxnRequest request;
    AddPut(*request.add_success(), scratch_key_, "");
    return Run(request);
  }
  etcdserverpb::RangeRequest request;
  request.set_key(key_);
  etcdserverpb::RangeResponse response;
  PGL_RETURN_IF_ERROR(Ask([&](KV::Stub& stub, grpc::ClientContext& context) {
    return stub.Range(&context, request, &response);
  }));
  return Decode(response);
}

absl::StatusOr<EtcdClient::Value> EtcdClient::Swap(const Value& expected,
                                                   const peer::Config& next) {
  TxnRequest request;
  etcdserverpb::Compare& compare = *request.add_compare();
  compare.set_key(key_);
  if (expected) {
    compare.set_target(etcdserverpb::Compare::VALUE);
    compare.set_value(expected == last_ ? last_text_ : ToText(*expected));
  } else {
    compare.set_version(0);
  }
  AddPut(*request.add_success(), key_, ToText(next));
  return Run(request);
}

}  // namespace pangolin::server
