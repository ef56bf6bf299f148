// Reads a text file or standard input of any length, a line at a time.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>

#include "common/text_decoder.h"

namespace pangolin::ctl {

class LineReader {
 public:
  // "-" is standard input.
  static absl::StatusOr<std::unique_ptr<LineReader>> Open(const std::string& path,
                                                          size_t max_line_bytes);

  LineReader(int file, std::string name, size_t max_line_bytes);
  LineReader(const LineReader&) = delete;
  LineReader& operator=(const LineReader&) = delete;
  ~LineReader();

  // Without its ending, and valid until the next call. Empty at the end of the file.
  absl::StatusOr<std::optional<std::string_view>> Next();

  [[nodiscard]] const std::string& name() const { return name_; }
  // Of the line that Next gave last, or failed on.
  [[nodiscard]] uint64_t line_number() const { return line_number_; }
  // Empty if the size is not known, as for a pipe.
  [[nodiscard]] std::optional<int> percent() const;

 private:
  void ReadBlock();

  const int file_;
  const std::string name_;
  const size_t max_line_bytes_;
  uint64_t size_bytes_ = 0;
  uint64_t read_bytes_ = 0;
  TextDecoder decoder_{"the file"};
  std::string block_;
  std::string text_;
  size_t start_ = 0;  // of the next line in `text_`
  uint64_t line_number_ = 0;
  bool at_end_ = false;
  absl::Status fault_;  // which follows `text_`
};

}  // namespace pangolin::ctl
