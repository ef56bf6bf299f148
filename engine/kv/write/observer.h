// How a backup or an audit hears of what writers do while it walks the store.
#pragma once

#include <cstddef>
#include <optional>
#include <string_view>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

// Writers call it side by side. `seat` says whose transaction a call is about, and the calls for
// one seat never overlap.
class Observer {
 public:
  virtual ~Observer() = default;

  // Before anything changes of a key that is there. `record` is empty if that is lost.
  virtual void BeforeChange(size_t /*seat*/, Reader& /*reader*/, std::string_view /*key*/,
                            const std::optional<RecordView>& /*record*/) {}
  // Either link may be null.
  virtual void OnRelink(size_t /*seat*/, std::string_view /*key*/, Link /*from*/, Link /*to*/) {}
  // The transaction is durable and in place, and nobody has held the store still since it was not.
  virtual void OnPublish(size_t /*seat*/) {}
  virtual void OnEnd(size_t seat, bool published) = 0;
  // With the store held still, and no transaction but the serial writer's.
  virtual void OnDoubts(const Doubts& /*doubts*/) {}
};

}  // namespace pangolin::kv
