#include "engine/kv/write/judge.h"

#include <algorithm>

#include "engine/base/status.h"

namespace pangolin::kv {
namespace {

bool NeedsJudging(const Operation& operation) {
  return operation.kind != Operation::Kind::kPut || operation.expected_version;
}

}  // namespace

// A reader may have called the key expired at any time up to the moment at which it is among the
// renewals. So only a time that is read after that can show it to be alive.
bool Judge::IsAlive(const Old& old) {
  if (!old.record) return false;
  const uint64_t expire_millis = old.record->header.expire_unix_millis;
  if (expire_millis == 0) return true;
  const auto has_expired_by = [&](uint64_t now_millis) {
    if (expire_millis <= now_millis) space_.store().clock().NoteExpired(expire_millis);
    return expire_millis <= now_millis;
  };
  if (has_expired_by(time_.millis())) return false;
  space_.NoteRenewal(old.link.id());
  if (has_expired_by(time_.Renew())) return false;
  first_expiry_millis_ = std::min(first_expiry_millis_, expire_millis);
  return true;
}

absl::Status Judge::JudgeOne(const Request& request, size_t index, const Old& old) {
  const Operation& operation = request.operations()[index];
  if (!NeedsJudging(operation)) return absl::OkStatus();
  // A lost record can be deleted, which is how the operator gets rid of it.
  const bool drops_loss =
      operation.kind == Operation::Kind::kDelete && !operation.expected_version && old.link;
  if (!drops_loss) PGL_RETURN_IF_ERROR(old.loss);
  const bool is_alive = IsAlive(old);
  if (is_alive && !IsWrite(operation)) {
    return AnswerRead(space_.reader(), request, index, *old.record);
  }
  PGL_RETURN_IF_ERROR(CheckVersion(operation, is_alive ? old.record->header.version : 0));
  if (operation.kind == Operation::Kind::kDelete) {
    request.results()[index].found = is_alive || !old.loss.ok();
  }
  return absl::OkStatus();
}

absl::Status Judge::JudgeWritten(const Request& request, size_t index, Written written,
                                 uint64_t start_millis) {
  const Operation& operation = request.operations()[index];
  PGL_RETURN_IF_ERROR(CheckVersion(operation, written.version));
  Result& result = request.results()[index];
  if (operation.kind == Operation::Kind::kDelete) result.found = written.version != 0;
  if (operation.kind != Operation::Kind::kGet || written.version == 0) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(AdmitValue(request, written.operation->value.size()));
  result.value = written.operation->value;
  request.read_count->bytes += result.value.size();
  result.found = true;
  result.version = written.version;
  result.expire_unix_millis =
      space_.reader().UnixExpiry(ExpiryFor(written.operation->ttl_millis, start_millis));
  return absl::OkStatus();
}

absl::Status Judge::JudgeInOrder(const Request& request, uint64_t next_version,
                                 uint64_t start_millis) {
  const std::span<const Operation> operations = request.operations();
  size_t end = operations.size();
  while (end > 0 && !NeedsJudging(operations[end - 1])) --end;
  absl::flat_hash_map<std::string_view, Written> written;
  for (size_t index = 0; index < end; ++index) {
    const Operation& operation = operations[index];
    if (const auto earlier = written.find(operation.key); earlier != written.end()) {
      PGL_RETURN_IF_ERROR(JudgeWritten(request, index, earlier->second, start_millis));
    } else if (NeedsJudging(operation)) {
      const Hint hint = space_.reader().HintFor(operation.key, Operation::Kind::kCheck);
      Old old;
      PGL_RETURN_IF_ERROR(finder_.Find(hint, old));
      PGL_RETURN_IF_ERROR(JudgeOne(request, index, old));
    }
    if (IsWrite(operation) && index + 1 < end) {
      written[operation.key] = {&operation,
                                operation.kind == Operation::Kind::kPut ? next_version++ : 0};
    }
  }
  return absl::OkStatus();
}

// The time moves on between two keys. If one has expired meanwhile, there was no moment at which
// all were as they were found.
absl::Status Judge::JudgeAll(const Request& request, uint64_t next_version, uint64_t start_millis) {
  for (;; request.Reset()) {
    first_expiry_millis_ = kNever;
    absl::Status status = JudgeInOrder(request, next_version, start_millis);
    if (first_expiry_millis_ == kNever || first_expiry_millis_ > time_.millis()) return status;
  }
}

}  // namespace pangolin::kv
