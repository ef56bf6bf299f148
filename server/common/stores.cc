#include "server/common/stores.h"

#include <algorithm>
#include <filesystem>
#include <system_error>
#include <utility>

#include "engine/base/status.h"

namespace pangolin::server {

absl::StatusOr<std::unique_ptr<Store>> OpenStore(const std::string& path,
                                                 const PoolOptions& pool_options,
                                                 const StoreOptions& store_options) {
  PoolOptions options = pool_options;
  options.admit = [also = pool_options.admit](const PoolPreview& found) {
    PGL_RETURN_IF_ERROR(Store::Admit(found));
    return also ? also(found) : absl::OkStatus();
  };
  PGL_ASSIGN_OR_RETURN(std::unique_ptr<Pool> pool, Pool::Open(path, options));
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

// The two counts are not of one moment.
KeyCounts CountKeys(const Store& store) {
  const uint64_t all = store.key_count();
  const uint64_t expired = std::min(all, store.expired_key_count());
  return {.live = all - expired, .expired = expired};
}

bool IsDevice(const std::string& path) {
  std::error_code ignored;
  return std::filesystem::is_character_file(path, ignored);
}

}  // namespace pangolin::server
