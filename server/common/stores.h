// Opens and creates stores by path.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include <absl/status/statusor.h>
#include <pangolin/store.h>

namespace pangolin::server {

// A pool that holds no store, or that `pool_options.admit` refuses, is left as it was.
absl::StatusOr<std::unique_ptr<Store>> OpenStore(const std::string& path,
                                                 const PoolOptions& pool_options,
                                                 const StoreOptions& store_options);

// A failure leaves no file.
absl::StatusOr<std::unique_ptr<Store>> CreateStore(const std::string& path, uint64_t size_bytes,
                                                   const PoolFormat& format,
                                                   const PoolOptions& pool_options,
                                                   const StoreOptions& store_options);

struct KeyCounts {
  uint64_t live = 0;
  uint64_t expired = 0;  // and not yet freed
};
KeyCounts CountKeys(const Store& store);

bool IsDevice(const std::string& path);

}  // namespace pangolin::server
