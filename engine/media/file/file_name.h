// Whether a path still leads to the file that was opened by it.
#pragma once

#include <sys/stat.h>

#include <string>

#include <absl/status/status.h>

#include "engine/media/file/descriptor.h"

namespace pangolin {

// A restart finds a pool by its path, so what is written to a file that the path no longer leads
// to is as good as lost, whatever other names the file has.
class FileName {
 public:
  // `fd` must outlive this. A relative path is taken from the present folder, once.
  FileName(const Descriptor& fd, const std::string& path);

  // kFailedPrecondition, which says what happened and what to do, if the file is sure to be gone.
  // A look-up that fails for any other reason proves nothing. It may wait for the disk.
  absl::Status Check() const;

 private:
  enum class Leads { kThere, kElsewhere, kNowhere, kUnknown };

  [[nodiscard]] Leads Follow() const;
  [[nodiscard]] std::string PresentName() const;

  const Descriptor& fd_;
  std::string path_;  // empty if there is nothing to watch
  struct stat root_ = {};
};

}  // namespace pangolin
