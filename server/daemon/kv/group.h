// The batches that one thread executes together, so that they share a commit.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <vector>

#include <absl/functional/function_ref.h>
#include <pangolin/store.h>

#include "server/daemon/kv/call.h"
#include "server/daemon/kv/response_budget.h"
#include "server/daemon/server_state.h"

namespace pangolin::server {

// Work past these takes a millisecond or more, so a worker leaves it to its side thread.
inline constexpr size_t kLargeValueBytes = size_t{1} << 20;
inline constexpr size_t kLargeRequestBytes = size_t{2} << 20;
inline constexpr size_t kLargeResponseBytes = size_t{8} << 20;

class Group {
 public:
  enum class LargeReads { kRun, kPutOff };

  Group(Worker& worker, LargeReads large_reads);

  // A batch to fill, which still has the buffers of an earlier round.
  Batch& NextBatch();
  // Adds NextBatch(), unless there is no room for its response.
  absl::Status Add(Call& call, Rpc rpc, size_t request_bytes);

  // Executes the batches and empties the group. Each call gets OnExecuted and then `done`; or only
  // `put_off`, if its batch has changed nothing and must be run again where large reads may be.
  void Execute(absl::FunctionRef<void(Call&)> done, absl::FunctionRef<void(Call&)> put_off);

  [[nodiscard]] bool empty() const { return batches_.empty(); }
  [[nodiscard]] size_t request_bytes() const { return request_bytes_; }
  [[nodiscard]] size_t operations() const { return operations_; }
  ResponseBudget& budget() { return budget_; }

 private:
  struct Progress {
    Call* call = nullptr;
    Rpc rpc{};
    int64_t taken_bytes = 0;  // from the budget, for the response
    bool refused = false;     // whether the budget has denied it any
    bool found_large = false;
    bool put_off = false;
  };
  struct Member {
    Batch batch;
    Progress progress;
  };

  bool MayRead(Member& member, uint64_t value_bytes);
  bool IsAbandoned(Call& call);
  absl::Status RefuseBytesOf(const Call& call, Rpc rpc);

  Worker& worker_;
  ServerState& state_;
  const LargeReads large_reads_;
  ResponseBudget budget_;
  // They belong to the group, so that an idle or stalled stream holds none.
  std::deque<Member> members_;
  std::vector<Batch*> batches_;
  size_t request_bytes_ = 0;
  size_t operations_ = 0;
};

inline bool IsWrite(const Operation& operation) {
  return operation.kind == Operation::Kind::kPut || operation.kind == Operation::Kind::kDelete;
}

}  // namespace pangolin::server
