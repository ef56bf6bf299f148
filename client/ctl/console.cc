#include "client/ctl/console.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <iostream>
#include <system_error>
#include <tuple>
#include <utility>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_format.h>

#include "client/ctl/text.h"
#include "common/standard_streams.h"

namespace pangolin::ctl {
namespace {

constexpr std::string_view kEraseLine = "\r\x1b[K";

// Not in main, since gRPC opens a descriptor as it is loaded.
[[gnu::used, gnu::section(".preinit_array")]] constexpr auto kBeforeLibraries =
    &ReserveStandardStreams;

size_t TerminalColumns() {
  winsize size{};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

// Reads to the end of `file`, or until it has more than `max_bytes`.
absl::StatusOr<std::string> ReadPast(int file, std::string_view name, size_t max_bytes) {
  std::string bytes;
  std::string block(size_t{256} << 10, '\0');
  while (bytes.size() <= max_bytes) {
    const ssize_t length = TEMP_FAILURE_RETRY(read(file, block.data(), block.size()));
    if (length < 0) return SystemError("read", name, errno);
    if (length == 0) break;
    bytes.append(block, 0, length);
  }
  return bytes;
}

}  // namespace

void PrepareStandardStreams() {
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  std::ignore = std::signal(SIGXFSZ, SIG_IGN);
}

absl::Status SystemError(std::string_view action, std::string_view name, int error) {
  return absl::UnknownError(
      absl::StrFormat("cannot %s %s: %s", action, name, std::generic_category().message(error)));
}

std::string InputName(const std::string& path) { return path == "-" ? "standard input" : path; }

absl::StatusOr<int> OpenInput(const std::string& path, std::string_view prompt) {
  const int file = path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY);
  if (file < 0) return SystemError("open", InputName(path), errno);
  if (isatty(file) != 0) Complain(prompt);
  return file;
}

absl::StatusOr<std::string> ReadValue(const std::string& path, size_t max_bytes) {
  const std::string name = InputName(path);
  const absl::StatusOr<int> file = OpenInput(path, "type the value, then Ctrl-D");
  if (!file.ok()) return file.status();
  const absl::Cleanup closer = [&] { close(*file); };
  absl::StatusOr<std::string> value = ReadPast(*file, name, max_bytes);
  if (!value.ok() || value->size() <= max_bytes) return value;
  return absl::InvalidArgumentError(
      absl::StrFormat("%s holds more than %s, the limit of a value", name, FormatBytes(max_bytes)));
}

void Complain(std::string_view message) { std::cerr << "pangolinctl: " + Escape(message) + "\n"; }

Output::Output() : is_terminal_(isatty(STDOUT_FILENO) != 0) {}

void Output::Write(std::string_view bytes) {
  if (!failed() && std::fwrite(bytes.data(), 1, bytes.size(), stdout) != bytes.size()) {
    error_ = errno;
  }
}

void Output::Flush() {
  if (!failed() && std::fflush(stdout) != 0) error_ = errno;
  pollfd reader{.fd = STDOUT_FILENO};
  if (!failed() && poll(&reader, 1, 0) == 1 && (reader.revents & POLLERR) != 0) error_ = EPIPE;
}

absl::Status Output::Finish() {
  if (!failed() && std::fflush(stdout) != 0) error_ = errno;
  if (!failed() || error_ == EPIPE) return absl::OkStatus();
  return SystemError("write to", "standard output", error_);
}

void ProgressBar::Erase() {
  if (std::exchange(shown_, false)) std::cerr << kEraseLine;
}

void ProgressBar::Show(std::optional<int> percent, std::string_view detail) {
  if (isatty(STDERR_FILENO) == 0) return;
  constexpr size_t kWidth = 25;
  std::string bar(kWidth * percent.value_or(0) / 100, '#');
  bar.resize(kWidth, '.');
  std::string line =
      percent ? absl::StrFormat("[%s] %3d%%  %s", bar, *percent, detail) : std::string(detail);
  // A line that wrapped could not be erased.
  line.resize(std::min(line.size(), TerminalColumns() - 1));
  std::cerr << std::string(kEraseLine) + line;
  shown_ = true;
}

}  // namespace pangolin::ctl
