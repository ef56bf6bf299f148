#include "client/wire.h"

#include <utility>

#include <absl/strings/str_cat.h>

#include "client/errors.h"

namespace pangolin::client {

using Kind = Operation::Kind;

absl::Status Validate(const Operation& operation) {
  if (operation.key.empty()) return absl::InvalidArgumentError("the key is empty");
  if (operation.key.size() > kMaxKeyBytes) {
    return absl::InvalidArgumentError(
        absl::StrCat("the key has ", operation.key.size(), " bytes; the limit is ", kMaxKeyBytes));
  }
  if (operation.value.size() > kMaxValueBytes) {
    return absl::InvalidArgumentError(absl::StrCat("the value has ", operation.value.size(),
                                                   " bytes; the limit is ", kMaxValueBytes));
  }
  if (operation.ttl.count() < 0) return absl::InvalidArgumentError("the time to live is negative");
  if (operation.kind == Kind::kCheck && !operation.expected_version) {
    return absl::InvalidArgumentError("a check needs an expected version");
  }
  return absl::OkStatus();
}

void Encode(Operation& operation, v1::Operation& out) {
  switch (operation.kind) {
    case Kind::kPut: {
      v1::PutRequest& put = *out.mutable_put();
      put.set_key(std::move(operation.key));
      put.set_value(std::move(operation.value));
      put.set_ttl_millis(operation.ttl.count());
      if (operation.expected_version) put.set_expected_version(*operation.expected_version);
      break;
    }
    case Kind::kGet:
      out.mutable_get()->set_key(operation.key);
      break;
    case Kind::kDelete: {
      v1::DeleteRequest& remove = *out.mutable_remove();
      remove.set_key(std::move(operation.key));
      if (operation.expected_version) remove.set_expected_version(*operation.expected_version);
      break;
    }
    case Kind::kCheck:
      out.mutable_check()->set_key(std::move(operation.key));
      out.mutable_check()->set_expected_version(operation.expected_version.value_or(0));
      break;
  }
}

v1::ScanRequest Encode(const ScanOptions& options) {
  auto request = WithBounds<v1::ScanRequest>(options);
  request.set_limit(options.limit);
  request.set_reverse(options.reverse);
  request.set_keys_only(options.keys_only);
  return request;
}

v1::WatchRequest Encode(const WatchOptions& options) {
  auto request = WithBounds<v1::WatchRequest>(options);
  request.set_resume_after(options.resume_after);
  request.set_with_existing(options.with_existing);
  request.set_keys_only(options.keys_only);
  return request;
}

v1::Entry Encode(std::string key, Record record) {
  v1::Entry entry;
  entry.set_key(std::move(key));
  entry.set_value(std::move(record.value));
  entry.set_version(record.version);
  entry.set_expire_unix_millis(record.expire_unix_millis);
  return entry;
}

absl::StatusOr<Change> Decode(v1::Change& change) {
  if (change.kind() < v1::Change::KIND_PUT || change.kind() > v1::Change::KIND_EXPIRE) {
    return absl::InternalError("the server sent a change of an unknown kind");
  }
  v1::Entry& entry = *change.mutable_entry();
  return Change{static_cast<Change::Kind>(change.kind() - v1::Change::KIND_PUT),
                std::move(*entry.mutable_key()), TakeRecord(entry)};
}

absl::StatusOr<Result> Decode(Kind kind, v1::Result& result) {
  if (result.has_error()) return ServerError(result.error().code(), result.error().message());
  if (kind == Kind::kPut && result.has_put()) {
    return Result{.record = {.version = result.put().version()}};
  }
  if (kind == Kind::kGet && result.has_get()) {
    return Result{.found = result.get().found(), .record = TakeRecord(*result.mutable_get())};
  }
  if (kind == Kind::kDelete && result.has_remove()) return Result{.found = result.remove().found()};
  if (kind == Kind::kCheck && result.kind_case() == v1::Result::KIND_NOT_SET) return Result{};
  return absl::InternalError("the server answered with a result of the wrong kind");
}

}  // namespace pangolin::client
