// Keeps what has been taken out of a shared structure until no reader can still be looking at it.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include "engine/base/bytes.h"

namespace pangolin::kv {

// Spreads threads over a table, so that each mostly has an entry to itself.
inline constexpr size_t kThreadStripes = 64;
inline size_t ThreadStripe() {
  static std::atomic<size_t> threads{0};
  thread_local const size_t stripe = threads++ % kThreadStripes;
  return stripe;
}

// Nobody ever waits here. Time is cut into phases, and readers are counted by the phase in which
// they began. What is buried in one is freed once that phase's readers have all gone.
class Graveyard {
 public:
  // What a thread finds while it has one stays valid until it lets go.
  class Pin {
   public:
    explicit Pin(Graveyard& yard) {
      for (Stripe& stripe = yard.stripes_[ThreadStripe()];; --*readers_) {
        const uint64_t phase = yard.phase_;
        readers_ = &stripe.readers[phase % 2];
        ++*readers_;
        if (yard.phase_ == phase) break;
      }
    }
    Pin(const Pin&) = delete;
    Pin& operator=(const Pin&) = delete;
    ~Pin() { --*readers_; }

   private:
    std::atomic<uint32_t>* readers_ = nullptr;
  };

  // No reader that begins from now on may be able to find `object`.
  void Bury(std::shared_ptr<const void> object);

 private:
  struct alignas(kCacheLineBytes) Stripe {
    std::array<std::atomic<uint32_t>, 2> readers{};
  };

  std::array<Stripe, kThreadStripes> stripes_;
  std::atomic<uint64_t> phase_{0};

  alignas(kCacheLineBytes) std::mutex mutex_;
  std::vector<std::shared_ptr<const void>> of_this_phase_;
  std::vector<std::shared_ptr<const void>> of_last_phase_;
};

}  // namespace pangolin::kv
