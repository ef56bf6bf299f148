#include "server/daemon/access/tokens.h"

#include <algorithm>
#include <optional>
#include <span>
#include <utility>

#include <absl/strings/ascii.h>
#include <absl/strings/match.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_split.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>

#include "common/text_file.h"
#include "common/token.h"
#include "common/token_line.h"
#include "engine/base/status.h"

namespace pangolin::server {
namespace {

constexpr size_t kShortTokenBytes = 16;

// OpenSSL 3's newer calls allocate and take a lock each time.
TokenDigest DigestOf(absl::string_view token) {
  SHA256_CTX state;
  TokenDigest digest;
  SHA256_Init(&state);
  SHA256_Update(&state, token.data(), token.size());
  SHA256_Final(digest.data(), &state);
  return digest;
}

static_assert(std::ranges::equal(kTokenRoles, std::span(kRoleNames).subspan<1>()));

Role RoleNamed(absl::string_view name) {
  const std::optional<size_t> place = FindTokenRole(name);
  return place ? static_cast<Role>(*place + 1) : Role::kNone;
}

// Null if the words are a role and a token.
const char* MistakeIn(const std::vector<absl::string_view>& words) {
  for (const absl::string_view word : words) {
    if (!std::ranges::all_of(word, absl::ascii_isgraph)) {
      return "it has a character that is not printable ASCII, such as a no-break space";
    }
  }
  if (words.size() != 2) return "a line is ROLE TOKEN: two words with a space between them";
  if (RoleNamed(words[0]) == Role::kNone) {
    return RoleNamed(words[1]) == Role::kNone ? "the role is not read, write or admin"
                                              : "the role comes first, and then the token";
  }
  if (absl::StrContains("\"'", words[1].front())) {
    return "the token begins with a quote, which may or may not be part of it; write it bare";
  }
  return words[1].size() > kMaxTokenBytes ? "the token is longer than 4096 characters" : nullptr;
}

}  // namespace

absl::StatusOr<TokenTable> TokenTable::Read(const std::string& path,
                                            std::vector<std::string>& warnings,
                                            std::string* first_admin_token) {
  PGL_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(path));
  TokenTable table;
  int number = 0;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    const std::string place = absl::StrCat(path, ":", ++number, ": ");
    const std::vector<absl::string_view> words = WordsOnTokenLine(line);
    if (words.empty()) continue;
    if (const char* mistake = MistakeIn(words)) return absl::InvalidArgumentError(place + mistake);
    const Entry entry{.digest = DigestOf(words[1]), .role = RoleNamed(words[0])};
    const Role earlier = table.RoleOf(entry.digest);
    if (earlier == entry.role) continue;
    if (earlier != Role::kNone) {
      return absl::InvalidArgumentError(place + "an earlier line gives this token another role");
    }
    if (words[1].size() < kShortTokenBytes) {
      warnings.push_back(place + "the token is short enough to guess; try openssl rand -hex 32");
    }
    if (entry.role == Role::kAdmin && first_admin_token != nullptr && first_admin_token->empty()) {
      *first_admin_token = std::string(words[1]);
    }
    table.entries.push_back(entry);
  }
  if (table.entries.empty()) {
    return absl::InvalidArgumentError(absl::StrCat(path, " has no tokens: a line is ROLE TOKEN"));
  }
  return table;
}

Role TokenTable::RoleOf(const TokenDigest& digest) const {
  unsigned role = 0;
  for (const Entry& entry : entries) {
    const bool same = CRYPTO_memcmp(entry.digest.data(), digest.data(), digest.size()) == 0;
    role |= static_cast<unsigned>(same) * static_cast<unsigned>(entry.role);
  }
  return static_cast<Role>(role);
}

void Tokens::Replace(TokenTable table) {
  if (!tables_.empty() && tables_.back()->entries == table.entries) return;
  tables_.push_back(std::make_unique<const TokenTable>(std::move(table)));
  table_.store(tables_.back().get(), std::memory_order_release);
}

Caller::Caller(const Tokens& tokens, std::string_view authorization) : tokens_(tokens) {
  constexpr absl::string_view kScheme = "Bearer ";
  const absl::string_view header(authorization.data(), authorization.size());
  has_token_ = absl::StartsWithIgnoreCase(header, kScheme);
  if (has_token_) digest_ = DigestOf(absl::StripAsciiWhitespace(header.substr(kScheme.size())));
}

absl::Status Caller::Check(Role needed, std::string_view what) {
  const TokenTable* table = tokens_.table();
  if (table == nullptr) return absl::OkStatus();
  if (!has_token_) {
    return absl::UnauthenticatedError(
        "this server needs a token: send 'authorization: Bearer TOKEN'");
  }
  if (std::exchange(table_, table) != table) role_ = table->RoleOf(digest_);
  if (role_ == Role::kNone) return absl::UnauthenticatedError("the token is not known");
  if (role_ >= needed) return absl::OkStatus();
  return absl::PermissionDeniedError(
      absl::StrCat(std::string(what), " needs the ", kRoleNames.at(static_cast<size_t>(needed)),
                   " role, and this token has ", kRoleNames.at(static_cast<size_t>(role_))));
}

}  // namespace pangolin::server
