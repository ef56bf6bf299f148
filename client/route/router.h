// Chooses the server for each call, and learns from how calls end.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>

#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/deadline.h"
#include "client/route/retry.h"
#include "client/route/route.h"

namespace pangolin::client {

// Safe to call from any thread.
class Router {
 public:
  virtual ~Router() = default;

  // Never blocks. Empty if the call must wait, and then `on_change` says when to ask again.
  virtual std::optional<Route> TryRoute(Effect effect) = 0;
  // Empty at the deadline.
  virtual std::optional<Route> AwaitRoute(Effect effect, Deadline deadline) = 0;
  // That of the route which calls now take.
  [[nodiscard]] virtual uint64_t generation() const = 0;

  // The server has answered a request just now. A page that may have lain in a buffer is not that.
  virtual void NoteAnswer(const Route& route) = 0;
  // For a call that has finished, unless the client cancelled it.
  virtual Ending NoteEnd(const Route& route, const absl::Status& status,
                         const grpc::ClientContext& context) = 0;

  // For a call whose time is up. It says why there is no route, if there is none.
  [[nodiscard]] virtual absl::Status Timeout() const = 0;
};

// For one address. There is always a route, and every ending is final.
std::unique_ptr<Router> RouteToSoleServer(const Options& options);

// For a list. `on_change` is called from any thread, and must not call the router.
std::unique_ptr<Router> RouteToPrimary(const Options& options, std::function<void()> on_change);

}  // namespace pangolin::client
