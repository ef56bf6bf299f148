#include "engine/kv/history/change.h"

#include <algorithm>
#include <cstring>

namespace pangolin::kv {
namespace {

constexpr uint8_t kKindBits = 3;
constexpr uint8_t kEndsRequest = 4;
constexpr uint8_t kExpires = 8;
constexpr uint8_t kAhead = 16;

template <typename T>
char* Put(char* out, T number) {
  std::memcpy(out, &number, sizeof number);
  return out + sizeof number;
}

template <typename T>
bool Take(std::string_view& bytes, T& number) {
  if (bytes.size() < sizeof number) return false;
  std::memcpy(&number, bytes.data(), sizeof number);
  bytes.remove_prefix(sizeof number);
  return true;
}

}  // namespace

std::optional<StoredChange> StoredChange::Parse(std::string_view bytes) {
  uint8_t flags = 0;
  uint16_t key_bytes = 0;
  if (!Take(bytes, flags) || (flags & kKindBits) == 0 || !Take(bytes, key_bytes) ||
      bytes.size() < key_bytes) {
    return std::nullopt;
  }
  StoredChange change{.kind = static_cast<Change::Kind>(flags & kKindBits),
                      .ends_request = (flags & kEndsRequest) != 0,
                      .is_ahead = (flags & kAhead) != 0,
                      .key = bytes.substr(0, key_bytes)};
  if (change.kind != Change::Kind::kPut) return change;
  bytes.remove_prefix(key_bytes);
  if (!Take(bytes, change.value_bytes) || change.value_bytes > kMaxValueBytes ||
      !Take(bytes, change.version) ||
      ((flags & kExpires) != 0 && !Take(bytes, change.expire_millis)) ||
      (change.is_ahead ? !Take(bytes, change.value_block) : bytes.size() < change.value_bytes)) {
    return std::nullopt;
  }
  change.value = bytes.data();
  return change;
}

std::string_view StoredChange::TakeKey(std::string_view& bytes) {
  uint8_t flags = 0;
  uint16_t key_bytes = 0;
  Take(bytes, flags);
  Take(bytes, key_bytes);
  const std::string_view key(bytes.data(), key_bytes);
  bytes.remove_prefix(key_bytes);
  if (uint32_t value = 0; (flags & kKindBits) == static_cast<uint8_t>(Change::Kind::kPut)) {
    Take(bytes, value);
    bytes.remove_prefix(sizeof version + ((flags & kExpires) != 0 ? sizeof expire_millis : 0) +
                        ((flags & kAhead) != 0 ? sizeof value_block : value));
  }
  return key;
}

size_t StoredChange::stored_bytes() const {
  const size_t with_key = sizeof(uint8_t) + sizeof(uint16_t) + key.size();
  if (kind != Change::Kind::kPut) return with_key;
  return with_key + sizeof value_bytes + sizeof version +
         (expire_millis != 0 ? sizeof expire_millis : 0) +
         (is_ahead ? sizeof value_block : value_bytes);
}

char* StoredChange::Write(char* out) const {
  out = Put<uint8_t>(out, static_cast<uint8_t>(kind) | (ends_request ? kEndsRequest : 0) |
                              (expire_millis != 0 ? kExpires : 0) | (is_ahead ? kAhead : 0));
  out = std::copy(key.begin(), key.end(), Put<uint16_t>(out, key.size()));
  if (kind != Change::Kind::kPut) return out;
  out = Put(Put(out, value_bytes), version);
  if (expire_millis != 0) out = Put(out, expire_millis);
  return is_ahead ? Put(out, value_block) : std::copy_n(value, value_bytes, out);
}

}  // namespace pangolin::kv
