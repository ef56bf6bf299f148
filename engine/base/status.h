#pragma once

#include <cstdio>
#include <cstdlib>
#include <utility>

#include <absl/status/status.h>
#include <absl/status/statusor.h>

namespace pangolin {

[[noreturn]] inline void CheckFailed(const char* condition, const char* file, int line) {
  (void)std::fprintf(stderr, "%s:%d: invariant failed: %s\n", file, line, condition);
  std::abort();
}

}  // namespace pangolin

// Guards against our own bugs, in release builds too. Never use it on bytes read from a pool.
#define PGL_CHECK(condition)                   \
  (__builtin_expect(!!(condition), 1) ? void() \
                                      : ::pangolin::CheckFailed(#condition, __FILE__, __LINE__))

#define PGL_RETURN_IF_ERROR(expression)                             \
  do {                                                              \
    if (absl::Status pgl_status = (expression); !pgl_status.ok()) { \
      return pgl_status;                                            \
    }                                                               \
  } while (false)

#define PGL_JOIN_TOKENS(a, b) a##b
#define PGL_JOIN(a, b) PGL_JOIN_TOKENS(a, b)

// NOLINTBEGIN(bugprone-macro-parentheses): `target` may be a declaration.
#define PGL_ASSIGN_OR_RETURN(target, expression)                \
  auto PGL_JOIN(pgl_result_, __LINE__) = (expression);          \
  if (!PGL_JOIN(pgl_result_, __LINE__).ok()) {                  \
    return std::move(PGL_JOIN(pgl_result_, __LINE__)).status(); \
  }                                                             \
  target = *std::move(PGL_JOIN(pgl_result_, __LINE__))
// NOLINTEND(bugprone-macro-parentheses)
