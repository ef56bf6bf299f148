// The calls of Store that run batches.
#include <algorithm>
#include <utility>
#include <vector>

#include <absl/container/inlined_vector.h>
#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/kv/read/reads.h"
#include "engine/kv/store_impl.h"

namespace pangolin {
namespace {

using Requests = std::span<const kv::Request>;
using ReadCounts = absl::InlinedVector<kv::ReadCount, 64>;

Requests LeadingReads(Requests requests) {
  return {requests.begin(), std::ranges::find_if(requests, &kv::Request::Writes)};
}

void RunBatches(Store::Impl& store, std::span<Batch* const> batches, bool resumes) {
  thread_local std::vector<kv::Request> requests;
  requests.clear();
  ReadCounts read_counts(batches.size());
  for (size_t i = 0; i < batches.size(); ++i) {
    Batch& batch = *batches[i];
    if (resumes && batch.pending == 0) continue;
    const size_t first = resumes ? batch.operations.size() - batch.pending : 0;
    kv::AddRequests(batch, first, read_counts[i], requests);
  }
  // Reads that come before the first write need no transaction.
  const Requests reads = LeadingReads(requests);
  kv::RunReads(store.committed, reads, kv::Patience::kAny);
  Requests rest = Requests(requests).subspan(reads.size());
  rest = rest.subspan(store.parallel_writers.Run(rest));
  if (!rest.empty()) store.serial_writer.Submit(rest);
}

void LeavePending(const kv::Request& request) {
  Batch& batch = *request.batch;
  batch.pending = std::max<size_t>(batch.pending, batch.operations.size() - request.first);
}

// The batch is the thread's own, which spares each call two allocations.
Result& ExecuteOne(Store::Impl& store, const Operation& operation) {
  thread_local Batch batch{.operations = {{}}};
  batch.operations[0] = operation;
  RunBatches(store, std::array{&batch}, false);
  return batch.results[0];
}

}  // namespace

void Store::Execute(std::span<Batch* const> batches) { RunBatches(*impl_, batches, false); }

void Store::Resume(std::span<Batch* const> batches) { RunBatches(*impl_, batches, true); }

void Store::TryExecute(std::span<Batch* const> batches) {
  thread_local std::vector<kv::Request> reads;
  thread_local std::vector<kv::Request> writes;
  reads.clear();
  writes.clear();
  ReadCounts read_counts(batches.size());
  for (size_t i = 0; i < batches.size(); ++i) {
    const size_t first = reads.size();
    kv::AddRequests(*batches[i], 0, read_counts[i], reads);
    const size_t end = first + LeadingReads(Requests(reads).subspan(first)).size();
    writes.insert(writes.end(), reads.begin() + static_cast<std::ptrdiff_t>(end), reads.end());
    reads.resize(end);
  }
  for (Requests rest = reads; !rest.empty();) {
    rest = rest.subspan(kv::RunReads(impl_->committed, rest, kv::Patience::kBrief));
    if (rest.empty()) break;
    const Batch* held_up = rest[0].batch;
    LeavePending(rest[0]);
    while (!rest.empty() && rest[0].batch == held_up) rest = rest.subspan(1);
    std::erase_if(writes, [&](const kv::Request& request) { return request.batch == held_up; });
  }
  for (const kv::Request& left : Requests(writes).subspan(impl_->parallel_writers.Run(writes))) {
    LeavePending(left);
  }
}

absl::StatusOr<uint64_t> Store::Put(std::string_view key, std::string_view value) {
  impl_->committed.keys().Prefetch(kv::KeyCache::HashOf(key));  // while the transaction is set up
  const Result& result = ExecuteOne(*impl_, {Operation::Kind::kPut, key, value});
  PGL_RETURN_IF_ERROR(result.status);
  return result.version;
}

absl::StatusOr<std::optional<std::string>> Store::Get(std::string_view key) {
  if (const auto value = kv::TryQuickGet(impl_->committed, key)) {
    return absl::StatusOr<std::optional<std::string>>(absl::in_place, std::in_place, *value);
  }
  Result& result = ExecuteOne(*impl_, {Operation::Kind::kGet, key});
  std::string value = std::move(result.value);  // a get that fails may have left part of it
  PGL_RETURN_IF_ERROR(result.status);
  if (!result.found) return std::nullopt;
  return value;
}

absl::StatusOr<bool> Store::Delete(std::string_view key) {
  const Result& result = ExecuteOne(*impl_, {Operation::Kind::kDelete, key});
  PGL_RETURN_IF_ERROR(result.status);
  return result.found;
}

}  // namespace pangolin
