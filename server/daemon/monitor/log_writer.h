// Writes to standard error on a thread of its own, so that a reader that is stuck holds up nobody.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <string>
#include <string_view>

namespace pangolin::server {

// Safe to use from any thread. Once made it allocates nothing, so it can still report a lack of
// memory. It is never destroyed, since its thread may be stuck in a write.
class LogWriter {
 public:
  LogWriter();
  LogWriter(const LogWriter&) = delete;
  LogWriter& operator=(const LogWriter&) = delete;
  ~LogWriter() = delete;

  // Takes a whole line, or drops it if too many are waiting.
  void Add(std::string_view line);
  // Takes a line that has room set aside for it, and none after it.
  void AddLast(std::string_view line);
  // Waits until all is written, but no more than a second.
  void Flush();

  // Lines that found no room, or whose write failed.
  [[nodiscard]] uint64_t dropped() const { return dropped_; }
  // Those of them that no earlier call has returned; but 0 until lines get through again.
  uint64_t TakeUnreported();

 private:
  [[noreturn]] void Run();

  std::atomic<uint64_t> dropped_ = 0;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::string waiting_;
  std::string writing_;  // only the thread changes it, and with the mutex held
  uint64_t reported_ = 0;
  bool failing_ = false;
  bool closed_ = false;
};

}  // namespace pangolin::server
