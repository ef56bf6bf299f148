// When a call may be sent again.
#pragma once

#include <cstdint>
#include <optional>
#include <utility>

namespace pangolin::client {

enum class Effect : uint8_t { kRead, kWrite };

// How a call ended, for what it had left unanswered.
enum class Ending : uint8_t {
  kFinal,    // there is no point in another try
  kRefused,  // it has not run, and never will
  kBroken,   // it may have run, or may yet
};

// One for each call.
class Retry {
 public:
  // A read that breaks twice on one route meets a lasting fault, such as an unreadable page.
  bool Allows(Effect effect, Ending ending, uint64_t generation) {
    if (ending != Ending::kBroken) return ending == Ending::kRefused;
    return effect == Effect::kRead && std::exchange(broke_on_, generation) != generation;
  }

 private:
  std::optional<uint64_t> broke_on_;
};

}  // namespace pangolin::client
