#include "client/watch.h"

#include <algorithm>
#include <optional>
#include <thread>
#include <utility>

#include "client/deadline.h"
#include "client/errors.h"
#include "client/wire.h"

namespace pangolin::client {
namespace {

// A server is silent for about three seconds when nothing changes.
constexpr std::chrono::milliseconds kLeastPatience = std::chrono::seconds(10);
constexpr std::chrono::milliseconds kFirstPause{20};
constexpr std::chrono::milliseconds kLongestPause{500};

bool MayPass(const absl::Status& error) {
  return absl::IsUnavailable(error) || absl::IsDeadlineExceeded(error) ||
         absl::IsResourceExhausted(error) || absl::IsCancelled(error);
}

// Makes the responses of many calls look like those of one.
class Splicer {
 public:
  explicit Splicer(const WatchOptions& options) : request_(Encode(options)) {}

  // Asks for all that follows the last position.
  const v1::WatchRequest& Restart() {
    repeats_ = past_position_;
    return request_;
  }
  // A part of the existing keys has no position to go on from.
  [[nodiscard]] bool can_restart() const {
    return !request_.resume_after().empty() || past_position_ == 0;
  }

  absl::StatusOr<WatchPage> Take(v1::WatchResponse& response) {
    WatchPage page{.position = response.position(),
                   .caught_up = response.caught_up() && !std::exchange(caught_up_, true)};
    page.changes.reserve(response.changes_size());
    for (v1::Change& change : *response.mutable_changes()) {
      if (repeats_ > 0) {
        --repeats_;
        continue;
      }
      absl::StatusOr<Change> decoded = Decode(change);
      if (!decoded.ok()) return decoded.status();
      page.changes.push_back(*std::move(decoded));
    }
    past_position_ += page.changes.size();
    // One that comes while changes are repeated lies before what the caller has had.
    if (repeats_ > 0) page.position.clear();
    if (!page.position.empty()) {
      request_.set_resume_after(page.position);
      request_.set_with_existing(false);
      past_position_ = 0;
    }
    return page;
  }

 private:
  v1::WatchRequest request_;
  size_t past_position_ = 0;  // changes of a large transaction, or existing keys
  size_t repeats_ = 0;        // of those, that this call is still to bring again
  bool caught_up_ = false;
};

}  // namespace

absl::Status WatchThrough(RangeCalls& calls, const WatchOptions& options,
                          std::chrono::milliseconds timeout,
                          absl::FunctionRef<bool(WatchPage)> visit) {
  Splicer splicer(options);
  bool has_begun = false;
  std::optional<Deadline> give_up;
  for (std::chrono::milliseconds pause = kFirstPause;; pause = std::min(2 * pause, kLongestPause)) {
    absl::Status malformed;
    bool wanted = true;
    absl::Status ended = calls.Watch(splicer.Restart(), timeout, std::max(timeout, kLeastPatience),
                                     [&](v1::WatchResponse& response) {
                                       absl::StatusOr<WatchPage> page = splicer.Take(response);
                                       malformed = page.status();
                                       has_begun = true;
                                       give_up.reset();
                                       pause = kFirstPause;
                                       wanted = page.ok() && visit(*std::move(page));
                                       return wanted;
                                     });
    if (!wanted) return malformed;
    if (ended.ok()) ended = ConnectionError("the server ended the watch");
    if (!has_begun || !MayPass(ended)) return ended;
    if (!splicer.can_restart()) {
      return WithRemark(ended, "not all existing keys had come, so the watch must begin again");
    }
    if (!give_up) give_up = DeadlineAfter(timeout);
    if (Clock::now() >= *give_up) return ended;
    std::this_thread::sleep_for(pause);
  }
}

}  // namespace pangolin::client
