#include "common/text_file.h"

#include <array>
#include <cerrno>
#include <cstdio>
#include <system_error>

#include <absl/cleanup/cleanup.h>
#include <absl/strings/str_cat.h>

#include "common/text_decoder.h"

namespace pangolin {
namespace {

// Keeps a wrong path, such as the pool's, from being read whole. It is several times a system's
// whole bundle of authorities.
constexpr size_t kMaxFileBytes = size_t{4} << 20;

absl::StatusOr<std::string> ReadBytes(const std::string& path, const std::string& name) {
  const auto cannot_read = [&] {
    return absl::UnavailableError(
        absl::StrCat("cannot read ", name, ": ", std::generic_category().message(errno)));
  };
  std::FILE* file = std::fopen(path.c_str(), "rbe");
  if (file == nullptr) return cannot_read();
  const absl::Cleanup close_file = [file] { (void)std::fclose(file); };
  std::string bytes;
  std::array<char, BUFSIZ> block{};
  while (bytes.size() <= kMaxFileBytes && std::feof(file) == 0 && std::ferror(file) == 0) {
    bytes.append(block.data(), std::fread(block.data(), 1, block.size(), file));
  }
  if (std::ferror(file) != 0) return cannot_read();
  if (bytes.size() > kMaxFileBytes) {
    return absl::InvalidArgumentError(absl::StrCat(name, " is too large: the limit is 4 MiB"));
  }
  return bytes;
}

}  // namespace

absl::StatusOr<std::string> ReadTextFile(const std::string& path) {
  return ReadTextFile(path, path);
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path, const std::string& name) {
  absl::StatusOr<std::string> bytes = ReadBytes(path, name);
  if (!bytes.ok()) return bytes;
  TextDecoder decoder(name);
  std::string text;
  absl::Status status = decoder.Add(*bytes, text);
  if (status.ok()) status = decoder.Add("", text);
  if (!status.ok()) return status;
  return text;
}

}  // namespace pangolin
