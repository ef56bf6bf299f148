// The stores that the disk's benchmark compares. Each makes a batch durable before it returns.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <utility>

namespace pangolin::bench {

// All methods are thread-safe, and throw if they fail.
class Engine {
 public:
  using Pair = std::pair<std::string_view, std::string_view>;

  virtual ~Engine() = default;
  virtual void Put(std::span<const Pair> pairs) = 0;
  // The key is there.
  virtual std::string Get(std::string_view key) = 0;
};

// `name` is pangolin, rocksdb or lmdb. It is made in `folder`, with room for so many keys.
std::unique_ptr<Engine> MakeEngine(const std::string& name, const std::string& folder,
                                   uint64_t keys);

}  // namespace pangolin::bench
