#include <mutex>
#include <utility>

#include "client/route/router.h"
#include "common/standard_streams.h"

namespace pangolin::client {
namespace {

class SoleServer final : public Router {
 public:
  explicit SoleServer(Options options) : options_(std::move(options)) {}

  // A channel that has failed refuses calls until its back-off ends, even if the server is back.
  // A new one tries at once.
  std::optional<Route> TryRoute(Effect /*effect*/) override {
    const std::lock_guard lock(mutex_);
    const auto state = link_ == nullptr ? GRPC_CHANNEL_IDLE : link_->channel->GetState(false);
    // The program may have closed a stream since the last connection was made.
    if (state != GRPC_CHANNEL_READY) ReserveStandardStreams();
    if (link_ == nullptr ||
        (!options_.wait_for_server && state == GRPC_CHANNEL_TRANSIENT_FAILURE)) {
      link_ = std::make_shared<Link>(options_, Keepalive::kRare);
    }
    return Route{.link = link_};
  }
  std::optional<Route> AwaitRoute(Effect effect, Deadline /*deadline*/) override {
    return TryRoute(effect);
  }
  [[nodiscard]] uint64_t generation() const override { return 0; }

  void NoteAnswer(const Route& /*route*/) override {}
  Ending NoteEnd(const Route& /*route*/, const absl::Status& /*status*/,
                 const grpc::ClientContext& /*context*/) override {
    return Ending::kFinal;
  }

  [[nodiscard]] absl::Status Timeout() const override { return TimeoutError(options_.address); }

 private:
  const Options options_;
  std::mutex mutex_;
  std::shared_ptr<Link> link_;
};

}  // namespace

std::unique_ptr<Router> RouteToSoleServer(const Options& options) {
  return std::make_unique<SoleServer>(options);
}

}  // namespace pangolin::client
