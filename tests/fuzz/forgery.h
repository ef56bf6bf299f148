// A small store, and copies of it in which checksums hold and fields need not.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include <pangolin/pool.h>

#include "engine/log/log_scan.h"
#include "engine/media/simulated/simulated_media.h"
#include "engine/pool/superblock.h"
#include "tests/fuzz/fuzz_input.h"

namespace pangolin::test {

inline constexpr uint64_t kKeys = 60;
inline constexpr uint64_t kCreatedMillis = 1000;

// Long enough for a tree of three levels.
inline std::string Key(uint64_t number) {
  return std::string(300, 'k') + std::to_string(100 + number);
}

// A store with something of every kind, as the engine wrote it.
struct Specimen {
  Specimen();

  PoolLayout layout;
  Geometry geometry;
  std::unique_ptr<SimulatedMedia> checkpointed;
  std::unique_ptr<SimulatedMedia> logged;  // with `records` still to replay
  std::vector<FoundRecord> records;
  std::vector<uint64_t> ids;
  std::map<uint32_t, std::vector<Range>> slots;  // by type
  ObjectId extent = ObjectId::kNull;
};

const Specimen& TheSpecimen();

std::unique_ptr<SimulatedMedia> ForgeMetadata(FuzzInput& input);
std::unique_ptr<SimulatedMedia> ForgeLog(FuzzInput& input);
std::unique_ptr<SimulatedMedia> ForgeStore(FuzzInput& input);

}  // namespace pangolin::test
