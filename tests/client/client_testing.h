// What the client's tests share.
#pragma once

#include <future>
#include <memory>
#include <optional>
#include <string>
#include <utility>

#include <pangolin/client.h>

#include "tests/support/testing.h"

namespace pangolin::client {

inline std::unique_ptr<Client> Connect(const std::string& address, Options options = {}) {
  options.address = address;
  return test::Must(Client::Create(options));
}

// The answer to one asynchronous call.
template <typename T>
class Pending {
 public:
  Callback<T> callback() {
    return [promise = std::move(promise_)](absl::StatusOr<T> result) mutable {
      promise.set_value(std::move(result));
    };
  }
  const absl::StatusOr<T>& Wait() { return future_.get(); }

 private:
  std::promise<absl::StatusOr<T>> promise_;
  std::shared_future<absl::StatusOr<T>> future_ = promise_.get_future();
};

using PendingPut = Pending<uint64_t>;
using PendingGet = Pending<std::optional<Record>>;

// The record of a key that must be there.
inline Record Found(absl::StatusOr<std::optional<Record>> answer) {
  std::optional<Record> record = test::Must(std::move(answer));
  if (!record) throw std::runtime_error("the key is missing");
  return *std::move(record);
}

}  // namespace pangolin::client
