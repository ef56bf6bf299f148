#include "server/daemon/kv/group.h"

#include <algorithm>
#include <utility>

#include "server/daemon/errors.h"
#include "server/daemon/kv/wire.h"
#include "server/daemon/kv/worker.h"

namespace pangolin::server {
namespace {

// What a batch may keep for its next use.
constexpr size_t kMaxKeptBytes = size_t{512} << 10;

void ReleaseIfLarge(Batch& batch) {
  size_t kept_bytes =
      batch.operations.capacity() * sizeof(Operation) + batch.results.capacity() * sizeof(Result);
  for (const Result& result : batch.results) kept_bytes += result.value.capacity();
  if (kept_bytes > kMaxKeptBytes) batch = Batch();
}

}  // namespace

Group::Group(Worker& worker, LargeReads large_reads)
    : worker_(worker),
      state_(worker.state()),
      large_reads_(large_reads),
      budget_(state_.unsent_bytes,
              static_cast<int64_t>(state_.options.limits.max_bytes_in_flight)) {}

Batch& Group::NextBatch() {
  if (members_.size() == batches_.size()) members_.emplace_back();
  return members_[batches_.size()].batch;
}

absl::Status Group::Add(Call& call, Rpc rpc, size_t request_bytes) {
  Member& member = members_[batches_.size()];
  Batch& batch = member.batch;
  const auto overhead = static_cast<int64_t>(batch.operations.size() * kResultOverheadBytes);
  if (!budget_.TryTake(overhead, 0)) return RefuseBytesOf(call, rpc);
  member.progress = {.call = &call, .rpc = rpc, .taken_bytes = overhead};
  // Only the store knows how large a value is, and a group may ask for thousands.
  if (!batch.may_read) {
    batch.may_read = [this, &member](uint64_t bytes) { return MayRead(member, bytes); };
    batch.abandoned = [this, &member] { return IsAbandoned(*member.progress.call); };
  }
  batches_.push_back(&batch);
  request_bytes_ += request_bytes;
  operations_ += batch.operations.size();
  return absl::OkStatus();
}

bool Group::MayRead(Member& member, uint64_t value_bytes) {
  Progress& progress = member.progress;
  const bool large =
      value_bytes > kLargeValueBytes || progress.taken_bytes + value_bytes > kLargeResponseBytes;
  if (large && large_reads_ == LargeReads::kPutOff && !std::exchange(progress.found_large, true)) {
    // The writes of a Pipeline message cannot be taken back, so it has to go on here.
    progress.put_off =
        member.batch.atomic || std::ranges::none_of(member.batch.operations, IsWrite);
  }
  if (progress.put_off) return false;

  // The store asks again when it has to repeat a get, but no response outgrows the limit.
  const auto bytes =
      static_cast<int64_t>(std::min(value_bytes, kMaxMessageBytes - progress.taken_bytes));
  if (!budget_.TryTake(bytes, progress.taken_bytes)) {
    progress.refused = true;
    return false;
  }
  progress.taken_bytes += bytes;
  return true;
}

bool Group::IsAbandoned(Call& call) {
  const RequestClock::time_point now = RoughlyNow();
  worker_.CatchUpIfBehind(now);
  return call.IsAbandoned(now);
}

absl::Status Group::RefuseBytesOf(const Call& call, Rpc rpc) {
  return RefuseBytes(
      rpc, [&] { return call.ClientName(); }, state_.telemetry);
}

void Group::Execute(absl::FunctionRef<void(Call&)> done, absl::FunctionRef<void(Call&)> put_off) {
  if (empty()) return;
  state_.store.Execute(batches_);
  for (size_t i = 0; i < batches_.size(); ++i) {
    auto& [batch, progress] = members_[i];
    // If the store repeated a Txn and no longer found the large value, that Txn has committed.
    if (progress.put_off && (!batch.atomic || absl::IsResourceExhausted(batch.status))) {
      budget_.Add(-progress.taken_bytes);
      put_off(*progress.call);
    } else {
      if (progress.refused) RefuseBytesOf(*progress.call, progress.rpc).IgnoreError();
      budget_.Add(progress.call->OnExecuted(batch) - progress.taken_bytes);
      done(*progress.call);
    }
    ReleaseIfLarge(batch);
  }
  batches_.clear();
  request_bytes_ = 0;
  operations_ = 0;
}

}  // namespace pangolin::server
