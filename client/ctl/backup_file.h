// Where a backup goes: a new file, or standard output.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>

namespace pangolin::ctl {

// A file has mode 0600, and gets its name only from a Commit that succeeds. Until then nothing is
// left by an error or a signal, except by SIGKILL on a file system without O_TMPFILE, such as NFS.
// A process may have only one at a time.
class BackupFile {
 public:
  // "-" is standard output. Fails if something has the name already.
  static absl::StatusOr<std::unique_ptr<BackupFile>> Create(const std::string& path);

  BackupFile(const BackupFile&) = delete;
  BackupFile& operator=(const BackupFile&) = delete;
  ~BackupFile();

  absl::Status Append(std::string_view bytes);
  // Makes the bytes durable, and then the name. Never replaces a file.
  absl::Status Commit();

 private:
  BackupFile() = default;

  absl::Status OpenUnnamed();
  // Returns false and sets errno if it fails.
  bool Name();

  std::string path_;  // or "standard output"
  int file_ = -1;
  int folder_ = -1;        // none for standard output
  std::string temporary_;  // the file's path until it is named, if it must have one
};

}  // namespace pangolin::ctl
