#include "client/ctl/line_reader.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "client/ctl/console.h"

namespace pangolin::ctl {

absl::StatusOr<std::unique_ptr<LineReader>> LineReader::Open(const std::string& path,
                                                             size_t max_line_bytes) {
  const absl::StatusOr<int> file = OpenInput(path, "type the lines, then Ctrl-D");
  if (!file.ok()) return file.status();
  return std::make_unique<LineReader>(*file, InputName(path), max_line_bytes);
}

LineReader::LineReader(int file, std::string name, size_t max_line_bytes)
    : file_(file),
      name_(std::move(name)),
      max_line_bytes_(max_line_bytes),
      block_(size_t{256} << 10, '\0') {
  struct stat info {};
  if (fstat(file_, &info) == 0 && S_ISREG(info.st_mode)) size_bytes_ = info.st_size;
}

LineReader::~LineReader() { close(file_); }

std::optional<int> LineReader::percent() const {
  if (size_bytes_ == 0) return std::nullopt;
  return static_cast<int>(100 * std::min(read_bytes_, size_bytes_) / size_bytes_);
}

void LineReader::ReadBlock() {
  const ssize_t length = TEMP_FAILURE_RETRY(read(file_, block_.data(), block_.size()));
  fault_ = length < 0 ? SystemError("read", "it", errno)
                      : decoder_.Add({block_.data(), static_cast<size_t>(length)}, text_);
  at_end_ = length == 0;
  read_bytes_ += std::max<ssize_t>(length, 0);
}

absl::StatusOr<std::optional<std::string_view>> LineReader::Next() {
  ++line_number_;
  size_t end = text_.find('\n', start_);
  while (end == std::string::npos && !at_end_ && fault_.ok()) {
    text_.erase(0, std::exchange(start_, 0));
    const size_t searched = text_.size();
    if (searched > max_line_bytes_) {
      return absl::InvalidArgumentError("it is longer than any key and value can make it");
    }
    ReadBlock();
    end = text_.find('\n', searched);
  }
  if (end == std::string::npos) {
    if (!fault_.ok()) return fault_;
    if (start_ >= text_.size()) return std::nullopt;
    end = text_.size();
  }
  const size_t start = std::exchange(start_, end + 1);
  return std::string_view(text_).substr(start, end - start);
}

}  // namespace pangolin::ctl
