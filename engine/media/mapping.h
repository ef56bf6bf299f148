// A shared mapping of a whole file or device, whose faults Guarded catches.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include <absl/status/statusor.h>
#include <pangolin/health.h>

#include "engine/media/backing_file.h"
#include "engine/media/fault_guard.h"

namespace pangolin {

class Mapping {
 public:
  enum class Mode { kReadWrite, kReadOnly };

  static absl::StatusOr<std::unique_ptr<Mapping>> Map(const BackingFile& file, Mode mode,
                                                      const FaultWatch::Rescue* rescue = nullptr);

  Mapping() = default;
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping();

  // Null for an empty file.
  [[nodiscard]] std::byte* base() const { return base_; }
  // What makes a store to this file durable.
  [[nodiscard]] Durability durability() const { return durability_; }
  [[nodiscard]] std::vector<uint64_t> TakeSignalledPages() const;

 private:
  absl::Status MapReadWrite(const BackingFile& file);
  absl::Status MapReadOnly(const BackingFile& file);

  std::byte* base_ = nullptr;
  size_t length_bytes_ = 0;
  Mode mode_ = Mode::kReadWrite;
  Durability durability_ = Durability::kMsync;
  std::unique_ptr<FaultWatch> watch_;
};

}  // namespace pangolin
