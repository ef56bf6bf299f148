#pragma once

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <limits>
#include <string>
#include <utility>

#include <absl/status/status.h>
#include <absl/strings/str_cat.h>

#include "common/standard_streams.h"

namespace pangolin {

// Owns a file descriptor.
class Descriptor {
 public:
  explicit Descriptor(int fd) : fd_(fd) {}
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Descriptor& operator=(Descriptor&&) = delete;
  ~Descriptor() {
    if (valid()) close(fd_);
  }

  [[nodiscard]] bool valid() const { return fd_ >= 0; }
  [[nodiscard]] int get() const { return fd_; }
  // Names this very file, even if it has no name or another file has taken its name.
  [[nodiscard]] std::string ProcPath() const { return absl::StrCat("/proc/self/fd/", fd_); }

 private:
  int fd_;
};

// For what a call that followed ReserveStandardStreams has returned: the program may have
// closed a stream in between.
inline Descriptor AboveStandardDescriptors(int fd) {
  if (fd < 0 || fd > STDERR_FILENO) return Descriptor(fd);
  const Descriptor low(fd);
  return Descriptor(fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
}

// How the engine opens anything: open(2) with O_CLOEXEC, and never as 0, 1 or 2. If the result is
// not valid, errno says why.
inline Descriptor OpenDescriptor(const std::string& path, int flags, mode_t mode = 0) {
  ReserveStandardStreams();
  return AboveStandardDescriptors(TEMP_FAILURE_RETRY(open(path.c_str(), flags | O_CLOEXEC, mode)));
}

// RLIMIT_FSIZE. A write past it raises SIGXFSZ, which kills, even within the file's present size.
inline uint64_t LargestFileBytes() {
  const uint64_t largest = std::numeric_limits<off_t>::max();
  rlimit limit = {};
  return getrlimit(RLIMIT_FSIZE, &limit) == 0 ? std::min(largest, limit.rlim_cur) : largest;
}

// "cannot ACTION PATH: the text of the error".
inline absl::Status FileError(const char* action, const std::string& path, int error = errno) {
  return absl::ErrnoToStatus(error, absl::StrCat("cannot ", action, " ", path));
}

}  // namespace pangolin
