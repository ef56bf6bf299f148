// Who a caller is, by the token that it sends.
#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include <absl/status/statusor.h>

#include "server/daemon/access/rules.h"

namespace pangolin::server {

// Only digests are kept and compared. They have one length, so the time tells nothing of a token's.
using TokenDigest = std::array<unsigned char, 32>;

struct TokenTable {
  struct Entry {
    TokenDigest digest{};
    Role role = Role::kNone;
    bool operator==(const Entry&) const = default;
  };

  // Reads lines of ROLE TOKEN. No error or warning quotes the file, since any word may be a token.
  static absl::StatusOr<TokenTable> Read(const std::string& path,
                                         std::vector<std::string>& warnings,
                                         std::string* first_admin_token = nullptr);

  // Takes the same time whichever entry matches, if any does.
  [[nodiscard]] Role RoleOf(const TokenDigest& digest) const;

  std::vector<Entry> entries;
};

// The table in force. Any thread may read it, with no lock, while one replaces it.
class Tokens {
 public:
  void Replace(TokenTable table);
  // Null if the daemon asks for no tokens. A table stays valid for as long as this object.
  [[nodiscard]] const TokenTable* table() const { return table_.load(std::memory_order_acquire); }

 private:
  std::atomic<const TokenTable*> table_ = nullptr;
  // Old ones are kept, at 33 bytes a token for each change, so that readers need not count.
  std::vector<std::unique_ptr<const TokenTable>> tables_;
};

// The sender of one call.
class Caller {
 public:
  // `authorization` is that header's value, or empty.
  Caller(const Tokens& tokens, std::string_view authorization);

  // kUnauthenticated or kPermissionDenied unless the caller may do `what`. It follows changes to
  // the table, so a stream that keeps asking ends when its token is withdrawn.
  absl::Status Check(Role needed, std::string_view what);

 private:
  const Tokens& tokens_;
  bool has_token_ = false;
  TokenDigest digest_{};
  const TokenTable* table_ = nullptr;  // the one that role_ is from
  Role role_ = Role::kNone;
};

}  // namespace pangolin::server
