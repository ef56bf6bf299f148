// Lets writers through side by side, unless it has been closed to keep all of them out.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>

#include "engine/base/bytes.h"
#include "engine/kv/locks/backoff.h"

namespace pangolin::kv {

// Each writer of a store has a seat. The first is the serial writer's.
inline constexpr size_t kSeats = 63;
inline constexpr size_t kSerialSeat = 0;

// Unlike a shared mutex, it has no word that every writer changes. Neither side starves the other.
class Gate {
 public:
  // With `may_give_up`, returns false once the wait has become long.
  bool Enter(size_t seat, bool may_give_up) {
    if (TryEnter(seat)) return true;
    ++waiting_;
    bool entered = false;
    for (Backoff backoff; !entered && !(may_give_up && backoff.is_long());) {
      backoff.Wait();
      entered = !closed_ && TryEnter(seat);
    }
    --waiting_;
    return entered;
  }
  void Leave(size_t seat) { seats_[seat].inside.store(false, std::memory_order_release); }

  // Returns once nobody is inside. One thread at a time may have the gate closed.
  void Close() {
    for (Backoff backoff; waiting_ > 0;) backoff.Wait();
    closed_ = true;
    for (const Seat& seat : seats_) {
      for (Backoff backoff; seat.inside;) backoff.Wait();
    }
  }
  void Open() { closed_ = false; }

 private:
  struct alignas(kCacheLineBytes) Seat {
    std::atomic<bool> inside{false};
  };

  bool TryEnter(size_t seat) {
    seats_[seat].inside = true;
    if (!closed_) return true;
    Leave(seat);
    return false;
  }

  std::array<Seat, kSeats> seats_;
  std::atomic<bool> closed_{false};
  std::atomic<int> waiting_{0};
};

}  // namespace pangolin::kv
