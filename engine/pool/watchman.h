// Looks after a pool in rounds, whether or not anything else is going on.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <functional>
#include <memory>

#include <absl/status/statusor.h>

namespace pangolin {

// A thread of its own, since a round may wait for a disk that does not answer. A child of fork has
// no such thread, and may destroy its copy all the same.
class Watchman {
 public:
  using Duration = std::chrono::steady_clock::duration;
  // Returns how long to rest before the next.
  using Round = std::function<Duration()>;

  // kResourceExhausted if the process may have no more threads.
  static absl::StatusOr<std::unique_ptr<Watchman>> Start(Duration first_rest, Round round);

  Watchman();
  Watchman(const Watchman&) = delete;
  Watchman& operator=(const Watchman&) = delete;
  // Waits for a round that is under way.
  ~Watchman();

 private:
  struct Shift;

  const pid_t process_;
  std::unique_ptr<Shift> shift_;
};

}  // namespace pangolin
