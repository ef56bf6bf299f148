// Looks after a pool once a second, whether or not anything else is going on.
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
  static constexpr std::chrono::seconds kPeriod{1};

  // kResourceExhausted if the process may have no more threads.
  static absl::StatusOr<std::unique_ptr<Watchman>> Start(std::function<void()> round);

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
