#include "engine/kv/read/request.h"

#include <algorithm>

#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

constexpr absl::string_view kReadLimitMessage = "the values read would take the response past";
constexpr absl::string_view kMemoryLimitMessage = "the transaction needs more memory than";
constexpr absl::string_view kHistoryLimitMessage = "the transaction is larger than the history";

void Clear(Result& result) {
  result.status = absl::OkStatus();
  result.found = false;
  result.version = 0;
  result.expire_unix_millis = 0;
  result.value.clear();
}

absl::Status Validate(const Operation& operation) {
  if (operation.kind == Operation::Kind::kNone) {
    return absl::InvalidArgumentError("the operation has no kind set");
  }
  if (operation.key.empty()) return absl::InvalidArgumentError("the key is empty");
  if (operation.key.size() > kMaxKeyBytes) {
    return absl::InvalidArgumentError(absl::StrCat("the key has ", operation.key.size(),
                                                   " bytes, and the limit is 4 KiB (", kMaxKeyBytes,
                                                   ")"));
  }
  if (operation.value.size() > kMaxValueBytes) {
    return absl::InvalidArgumentError(absl::StrCat("the value has ", operation.value.size(),
                                                   " bytes, and the limit is 64 MiB (",
                                                   kMaxValueBytes, ")"));
  }
  return absl::OkStatus();
}

}  // namespace

void Request::Reset() const {
  if (batch->atomic) batch->status = absl::OkStatus();
  for (Result& result : results()) {
    if (result.found) read_count->bytes -= result.value.size();
    Clear(result);
  }
}

void Request::Fail(const absl::Status& status) const {
  Reset();
  if (batch->atomic) batch->status = status;
  for (Result& result : results()) result.status = status;
}

void AddRequests(Batch& batch, size_t first, ReadCount& read_count,
                 std::vector<Request>& requests) {
  const auto count = static_cast<uint32_t>(batch.operations.size());
  batch.status = absl::OkStatus();
  batch.pending = 0;
  batch.results.resize(count);
  for (size_t index = 0; index < first; ++index)
    read_count.bytes += batch.results[index].value.size();
  read_count.admitted_bytes = read_count.bytes;
  const Request whole{&batch, &read_count, 0, count};
  for (size_t index = first; index < count; ++index) Clear(batch.results[index]);
  for (auto index = static_cast<uint32_t>(first); index < count; ++index) {
    const absl::Status valid = Validate(batch.operations[index]);
    if (batch.atomic && !valid.ok()) {
      whole.Fail({valid.code(), absl::StrCat("operation ", index, ": ", valid.message())});
      return;
    }
    if (!valid.ok()) {
      batch.results[index].status = valid;
    } else if (!batch.atomic) {
      requests.push_back({&batch, &read_count, index, 1});
    }
  }
  if (batch.atomic && count > 0) requests.push_back(whole);
}

const Hint* Window::HintFor(Reader& reader, std::span<const Request> requests) {
  if (size_ == 0 || requests.data() < first_ || requests.data() >= first_ + size_) {
    size_t count = 0;
    for (; count < std::min(requests.size(), hints_.size()) && requests[count].count == 1;
         ++count) {
      const Operation& operation = requests[count].operations()[0];
      hints_[count].key = operation.key;
      hints_[count].kind = operation.kind;
    }
    reader.LookAhead(std::span(hints_).first(count));
    first_ = requests.data();
    size_ = std::max<size_t>(count, 1);
  }
  return requests[0].count == 1 ? &hints_[requests.data() - first_] : nullptr;
}

absl::Status CheckVersion(const Operation& operation, uint64_t version) {
  if (operation.expected_version.value_or(version) == version) return absl::OkStatus();
  const auto describe = [](uint64_t some) {
    return some == 0 ? "absent" : absl::StrCat("at version ", some);
  };
  return absl::AbortedError(absl::StrCat("the key is ", describe(version), ", not ",
                                         describe(operation.expected_version.value_or(0))));
}

absl::Status AdmitValue(const Request& request, uint64_t value_bytes) {
  if (value_bytes > request.batch->max_read_bytes - request.read_count->bytes) {
    return absl::ResourceExhaustedError(absl::StrCat(kReadLimitMessage, " its size limit"));
  }
  auto& [bytes, admitted_bytes] = *request.read_count;
  if (!request.batch->may_read || (value_bytes > 0 && bytes + value_bytes <= admitted_bytes)) {
    return absl::OkStatus();
  }
  if (!request.batch->may_read(value_bytes)) {
    return absl::ResourceExhaustedError(
        absl::StrCat(kReadLimitMessage, " the limit on bytes in flight"));
  }
  admitted_bytes += value_bytes;
  return absl::OkStatus();
}

absl::Status RunRead(Reader& reader, const Request& request, size_t index, const Hint* hint,
                     LazyTime& time) {
  const Operation& operation = request.operations()[index];
  const Hint own = hint != nullptr ? *hint : reader.HintFor(operation.key, Operation::Kind::kGet);
  std::optional<RecordView> record = reader.Follow(own);
  ObjectId id = own.record;
  if (!record) {
    if (reader.stumbled()) return reader.Stumble(Obstacle::Kind::kChange);
    Link link;
    if (own.source != Hint::Source::kTree || own.record != ObjectId::kNull) {
      PGL_ASSIGN_OR_RETURN(link, reader.Find(operation.key));
    }
    if (!link) {
      PGL_RETURN_IF_ERROR(reader.doubts().ConfirmAbsent(operation.key));
      return CheckVersion(operation, 0);
    }
    PGL_ASSIGN_OR_RETURN(record, reader.Record(link, operation.key));
    id = link.id();
    reader.Remember(own, id);
  }
  if (record->header.expire_unix_millis == 0 || !record->IsExpiredAt(time.millis())) {
    return AnswerRead(reader, request, index, *record);
  }
  reader.clock().NoteExpired(record->header.expire_unix_millis);
  PGL_RETURN_IF_ERROR(reader.ConfirmExpired(id));
  return CheckVersion(operation, 0);
}

absl::Status AnswerRead(Reader& reader, const Request& request, size_t index,
                        const RecordView& record) {
  const Operation& operation = request.operations()[index];
  PGL_RETURN_IF_ERROR(CheckVersion(operation, record.header.version));
  if (operation.kind != Operation::Kind::kGet) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(AdmitValue(request, record.header.value_bytes));
  Result& result = request.results()[index];
  PGL_RETURN_IF_ERROR(reader.Value(record, result.value));
  request.read_count->bytes += result.value.size();
  result.found = true;
  result.version = record.header.version;
  result.expire_unix_millis = reader.UnixExpiry(record.header.expire_unix_millis);
  return absl::OkStatus();
}

bool MayBeMended(const Committed& store, const Request& request, const absl::Status& status) {
  return store.mender() != nullptr && request.mirror == nullptr && IsLostOrUnreadable(status);
}

absl::Status MendKeys(Committed& store, const Request& request, const absl::Status& loss,
                      bool has_lock) {
  for (const Operation& operation : request.operations()) {
    PGL_RETURN_IF_ERROR(store.mender()->Mend(operation.key, loss, has_lock));
  }
  return absl::OkStatus();
}

absl::Status AfterMending(const absl::Status& status) {
  if (!absl::IsDataLoss(status)) return status;
  return absl::UnavailableError(
      absl::StrCat("this node has damage that it has yet to mend: ", status.message()));
}

absl::Status TooLargeForMemory(uint64_t limit_bytes) {
  return absl::ResourceExhaustedError(
      absl::StrCat(kMemoryLimitMessage, " the limit of ", limit_bytes, " bytes; split it"));
}

absl::Status TooLargeForHistory() {
  return absl::ResourceExhaustedError(
      absl::StrCat(kHistoryLimitMessage,
                   " through which it must reach the other nodes; split it, or keep more"));
}

bool IsPoolFull(const absl::Status& status) {
  return absl::IsResourceExhausted(status) &&
         !absl::StartsWith(status.message(), kReadLimitMessage) &&
         !absl::StartsWith(status.message(), kMemoryLimitMessage) &&
         !absl::StartsWith(status.message(), kHistoryLimitMessage);
}

}  // namespace pangolin::kv
