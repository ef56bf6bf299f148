// A model of how a process executes clients' calls, and holds their answers back as View says.
#pragma once

#include <cstdint>
#include <vector>

#include "tests/replication/stage.h"

namespace pangolin::replication {

struct Operation {
  enum class Kind : uint8_t { kGet, kPut, kPutIfAbsent, kDelete };

  Kind kind = Kind::kGet;
  int key = 0;
  KeySet other_keys = 0;  // that a write changes too
  uint64_t ttl_millis = 0;
  bool was_passed_on = false;
};

class Service {
 public:
  Service(Stage& stage, int host) : stage_(stage), host_(host), pool_(stage.pools[host]) {}

  // `config` is the one that the view rests on.
  void Show(const View& view, const World::Value& config);
  void Lead(uint32_t epoch);
  // Makes its writes durable, and takes no more unless they are of `epoch`.
  void EndWritesBut(uint32_t epoch);

  [[nodiscard]] bool Admits(const Operation& operation) const;
  // For a call that was admitted under `epoch`. Returns whether it has written.
  bool Execute(const Operation& operation, uint32_t epoch, uint64_t time_millis);
  // Gives the answers that may leave at `now`. Returns whether one was to a write.
  bool Release(Millis now);
  // Those that wait will never leave.
  void Abandon();

  [[nodiscard]] const View& view() const { return view_; }
  [[nodiscard]] const Judge::Era* era() const { return &stage_.judge.EraOf(config_); }
  [[nodiscard]] uint64_t expired_millis() const { return expired_millis_; }
  [[nodiscard]] bool is_busy() const { return !waiting_.empty(); }

 private:
  bool Write(KeySet keys, const Item& item);

  Stage& stage_;
  const int host_;
  Pool& pool_;
  View view_;
  peer::Config config_;
  uint32_t led_epoch_ = 0;
  uint64_t expired_millis_ = 0;
  std::vector<Judge::Call> waiting_;
};

}  // namespace pangolin::replication
