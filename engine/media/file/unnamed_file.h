// Makes a file that appears under its name whole or not at all.
#pragma once

#include <string>
#include <utility>

#include <absl/status/statusor.h>

#include "engine/media/file/descriptor.h"

namespace pangolin {

class UnnamedFile {
 public:
  explicit UnnamedFile(std::string path) : path_(std::move(path)) {}
  UnnamedFile(const UnnamedFile&) = delete;
  UnnamedFile& operator=(const UnnamedFile&) = delete;
  ~UnnamedFile();

  // An empty file of mode 0600 in the folder of the path. Call one of these, once.
  absl::StatusOr<Descriptor> Create();
  // What Create falls back on where there is no O_TMPFILE. Only a crash leaves that name behind.
  absl::StatusOr<Descriptor> CreateUnderTemporaryName();

  // Syncs the file, gives it its name and syncs that. kAlreadyExists if the name is taken.
  absl::Status Publish(const Descriptor& fd);

 private:
  [[nodiscard]] std::string Folder() const;
  absl::Status Link(const Descriptor& fd);

  const std::string path_;
  std::string temporary_path_;  // empty if there is none
};

}  // namespace pangolin
