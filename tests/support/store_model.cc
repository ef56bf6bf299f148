#include "tests/support/store_model.h"

#include <algorithm>
#include <limits>

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "tests/support/testing.h"

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;

absl::Status Wrong(std::string_view key, const std::string& what) {
  return absl::InternalError(
      absl::StrCat("key ", absl::CHexEscape(std::string(key.substr(0, 40))), ": ", what));
}

bool IsLive(const RawEntry& entry, uint64_t now_millis) {
  return entry.expire_unix_millis == 0 || entry.expire_unix_millis > now_millis;
}

// Some keys share a long prefix, which makes separators long too.
std::string KeyFor(uint64_t number, const WorkloadShape& shape) {
  std::string key = shape.prefix;
  if (shape.long_keys && number % 23 == 0) key.append(number * 131 % 4000, '\xff');
  if (number % 7 == 0) key.append(number % 5, '\0');
  return absl::StrCat(key, number * 2654435761 % 1000003);
}

uint64_t ValueSize(std::mt19937_64& random, uint64_t limit) {
  const uint64_t dice = random() % 100;
  const uint64_t ceiling = dice < 70 ? 200 : dice < 92 ? 3000 : dice < 98 ? 40'000 : limit;
  return dice == 0 ? 0 : random() % (std::min(ceiling, limit) + 1);
}

}  // namespace

void StoreModel::FillRandomBatch(std::mt19937_64& random, const WorkloadShape& shape,
                                 OwnedBatch& out) const {
  out.batch.atomic = random() % 4 == 0;
  for (uint64_t left = 1 + random() % shape.max_operations; left > 0; --left) {
    const std::string key = KeyFor(random() % shape.keys, shape);
    const uint64_t dice = random() % 100;
    Kind kind = dice < shape.delete_percent ? Kind::kDelete : Kind::kPut;
    if (random() % 5 == 0) kind = random() % 8 == 0 ? Kind::kCheck : Kind::kGet;
    const uint64_t size = kind == Kind::kPut ? ValueSize(random, shape.max_value_bytes) : 0;
    Operation& operation = out.Add(kind, key, RandomBytes(random, size));
    if (kind == Kind::kPut && random() % 10 == 0) operation.ttl_millis = 1 + random() % 1000;
    if (kind == Kind::kCheck || (kind != Kind::kGet && random() % 10 == 0)) {
      const auto found = entries.find(key);
      operation.expected_version =
          found != entries.end() && random() % 4 != 0 ? found->second.version : 0;
    }
  }
}

const RawEntry* StoreModel::Find(std::string_view key, uint64_t now_millis) const {
  const auto found = entries.find(std::string(key));
  return found != entries.end() && IsLive(found->second, now_millis) ? &found->second : nullptr;
}

absl::Status StoreModel::FollowOne(const Operation& operation, const Result& result,
                                   uint64_t now_millis) {
  const std::string key(operation.key);
  const RawEntry* entry = Find(key, now_millis);
  const uint64_t version = entry != nullptr ? entry->version : 0;
  if (operation.expected_version.value_or(version) != version) {
    if (absl::IsAborted(result.status)) return absl::OkStatus();
    return Wrong(key, "a false condition gave " + result.status.ToString());
  }
  if (operation.kind == Kind::kPut && absl::IsResourceExhausted(result.status)) {
    ++refused_for_space;
    return absl::OkStatus();
  }
  if (!result.status.ok()) return Wrong(key, result.status.ToString());
  if (operation.kind == Kind::kPut) {
    if (result.version <= last_version) return Wrong(key, "its version did not grow");
    last_version = result.version;
    entries[key] = {std::string(operation.value), result.version,
                    operation.ttl_millis == 0 ? 0 : now_millis + operation.ttl_millis};
  } else if (operation.kind != Kind::kCheck && result.found != (entry != nullptr)) {
    return Wrong(key, result.found ? "it should be absent" : "it should be there");
  } else if (operation.kind == Kind::kDelete) {
    entries.erase(key);
  } else if (result.found &&
             RawEntry{result.value, result.version, result.expire_unix_millis} != *entry) {
    return Wrong(key, "the wrong value was read");
  }
  return absl::OkStatus();
}

bool StoreModel::WouldAbort(const Batch& batch, uint64_t now_millis) const {
  std::map<std::string_view, uint64_t> written;
  for (const Operation& operation : batch.operations) {
    const RawEntry* entry = Find(operation.key, now_millis);
    uint64_t& version =
        written.try_emplace(operation.key, entry != nullptr ? entry->version : 0).first->second;
    if (operation.expected_version.value_or(version) != version) return true;
    if (operation.kind == Kind::kPut) version = std::numeric_limits<uint64_t>::max();
    if (operation.kind == Kind::kDelete) version = 0;
  }
  return false;
}

absl::Status StoreModel::Follow(const Batch& batch, uint64_t now_millis) {
  if (absl::IsResourceExhausted(batch.status)) {
    ++refused_for_space;
    return absl::OkStatus();
  }
  if (absl::IsAborted(batch.status) && WouldAbort(batch, now_millis)) return absl::OkStatus();
  PGL_RETURN_IF_ERROR(batch.status);
  for (size_t i = 0; i < batch.operations.size(); ++i) {
    if (batch.atomic) PGL_RETURN_IF_ERROR(batch.results[i].status);
    PGL_RETURN_IF_ERROR(FollowOne(batch.operations[i], batch.results[i], now_millis));
  }
  return absl::OkStatus();
}

absl::Status StoreModel::Matches(const RawStore& found, uint64_t now_millis) const {
  for (const auto& [key, entry] : found) {
    if (!IsLive(entry, now_millis)) continue;
    const RawEntry* expected = Find(key, now_millis);
    if (expected == nullptr) return Wrong(key, "it should be absent");
    if (*expected != entry) return Wrong(key, "it has the wrong value, version or expiry");
  }
  for (const auto& [key, entry] : entries) {
    const auto other = found.find(key);
    if (IsLive(entry, now_millis) && (other == found.end() || !IsLive(other->second, now_millis))) {
      return Wrong(key, "it is missing");
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<RawStore> ReadAll(Store& store, const ScanOptions& options) {
  RawStore all;
  for (ScanCursor cursor{options}; !cursor.done;) {
    PGL_ASSIGN_OR_RETURN(std::vector<ScanEntry> page, store.Scan(cursor, 1000, kMiB));
    for (ScanEntry& entry : page) {
      RawEntry raw{std::move(entry.value), entry.version, entry.expire_unix_millis};
      if (!all.emplace(entry.key, std::move(raw)).second) return Wrong(entry.key, "seen twice");
    }
  }
  return all;
}

}  // namespace pangolin::test
