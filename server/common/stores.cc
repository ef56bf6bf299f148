#include "server/common/stores.h"

#include <filesystem>
#include <system_error>
#include <utility>

#include "engine/base/status.h"

namespace pangolin::server {

absl::StatusOr<std::unique_ptr<Store>> OpenStore(const std::string& path,
                                                 const PoolOptions& pool_options,
                                                 const StoreOptions& store_options) {
  PGL_ASSIGN_OR_RETURN(std::unique_ptr<Pool> pool, Pool::Open(path, pool_options));
  return Store::Open(std::move(pool), store_options);
}

absl::StatusOr<std::unique_ptr<Store>> CreateStore(const std::string& path, uint64_t size_bytes,
                                                   const PoolFormat& format,
                                                   const PoolOptions& pool_options,
                                                   const StoreOptions& store_options) {
  PGL_ASSIGN_OR_RETURN(std::unique_ptr<Pool> pool,
                       Pool::Create(path, size_bytes, pool_options, format));
  absl::StatusOr<std::unique_ptr<Store>> store = Store::Open(std::move(pool), store_options);
  if (!store.ok() && !IsDevice(path)) {
    std::error_code ignored;
    std::filesystem::remove(path, ignored);
  }
  return store;
}

bool IsDevice(const std::string& path) {
  std::error_code ignored;
  return std::filesystem::is_character_file(path, ignored);
}

}  // namespace pangolin::server
