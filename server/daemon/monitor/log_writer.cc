#include "server/daemon/monitor/log_writer.h"

#include <poll.h>
#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <thread>
#include <utility>

namespace pangolin::server {
namespace {

constexpr size_t kMaxWaitingBytes = size_t{256} << 10;
constexpr size_t kMaxLastLineBytes = size_t{4} << 10;
constexpr std::chrono::seconds kFlushPatience{1};

bool WriteWhole(std::string_view line) {
  while (!line.empty()) {
    const ssize_t written = write(STDERR_FILENO, line.data(), line.size());
    if (written >= 0) {
      line.remove_prefix(written);
    } else if (errno == EAGAIN) {
      pollfd wait{.fd = STDERR_FILENO, .events = POLLOUT};
      (void)poll(&wait, 1, -1);
    } else if (errno != EINTR) {
      return false;
    }
  }
  return true;
}

}  // namespace

LogWriter::LogWriter() {
  waiting_.reserve(kMaxWaitingBytes + kMaxLastLineBytes);
  writing_.reserve(kMaxWaitingBytes + kMaxLastLineBytes);
  std::thread([this] { Run(); }).detach();
}

void LogWriter::Add(std::string_view line) {
  const std::scoped_lock lock(mutex_);
  if (closed_ || waiting_.size() + line.size() > kMaxWaitingBytes) {
    ++dropped_;
    return;
  }
  waiting_.append(line);
  changed_.notify_all();
}

void LogWriter::AddLast(std::string_view line) {
  const std::scoped_lock lock(mutex_);
  if (std::exchange(closed_, true)) return;
  waiting_.append(line.substr(0, kMaxLastLineBytes));
  changed_.notify_all();
}

void LogWriter::Flush() {
  std::unique_lock lock(mutex_);
  changed_.wait_for(lock, kFlushPatience, [this] { return waiting_.empty() && writing_.empty(); });
}

uint64_t LogWriter::TakeUnreported() {
  const std::scoped_lock lock(mutex_);
  if (failing_ || waiting_.size() > kMaxWaitingBytes / 2) return 0;
  const uint64_t all = dropped_;
  return all - std::exchange(reported_, all);
}

void LogWriter::Run() {
  (void)pthread_setname_np(pthread_self(), "pangolin-log");
  std::unique_lock lock(mutex_);
  while (true) {
    changed_.wait(lock, [this] { return !waiting_.empty(); });
    writing_.swap(waiting_);
    lock.unlock();
    bool written = false;
    // One write a line, which a pipe keeps apart from those of other programs.
    for (std::string_view rest = writing_; !rest.empty();) {
      const std::string_view line = rest.substr(0, std::min(rest.find('\n'), rest.size() - 1) + 1);
      written = WriteWhole(line);
      if (!written) ++dropped_;
      rest.remove_prefix(line.size());
    }
    lock.lock();
    failing_ = !written;
    writing_.clear();
    changed_.notify_all();
  }
}

}  // namespace pangolin::server
