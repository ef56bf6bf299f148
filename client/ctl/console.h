// The standard streams, and what can go wrong with them.
#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>

namespace pangolin::ctl {

// Call first. Makes a closed reader or a file size limit a write error instead of a signal.
void PrepareStandardStreams();

// "cannot ACTION NAME: ...". Not ErrnoToStatus: a missing file must not look like a missing key.
absl::Status SystemError(std::string_view action, std::string_view name, int error);

// A file, or standard input for "-". The caller closes it. A terminal is told `prompt`.
absl::StatusOr<int> OpenInput(const std::string& path, std::string_view prompt);
std::string InputName(const std::string& path);

// All of a file, or of standard input for "-". Stops reading, and fails, past `max_bytes`.
absl::StatusOr<std::string> ReadValue(const std::string& path, size_t max_bytes);

// One line on standard error, escaped and under the program's name.
void Complain(std::string_view message);

// Standard output. After an error it drops whatever it is given.
class Output {
 public:
  Output();

  [[nodiscard]] bool is_terminal() const { return is_terminal_; }
  [[nodiscard]] bool failed() const { return error_ != 0; }

  void Write(std::string_view bytes);
  // Also notices a reader that has left, with nothing to write.
  void Flush();
  // Flushes. A reader that left early, as `head` does, is not an error.
  absl::Status Finish();

 private:
  const bool is_terminal_;
  int error_ = 0;
};

// A bar on standard error if that is a terminal, and nothing otherwise. It erases itself.
class ProgressBar {
 public:
  ProgressBar() = default;
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar() { Erase(); }

  // With no percentage, only the detail.
  void Show(std::optional<int> percent, std::string_view detail);
  void Erase();

 private:
  bool shown_ = false;
};

}  // namespace pangolin::ctl
