// The body of main, for pangolind and pangolin-pool.
#pragma once

#include <absl/functional/function_ref.h>

#include "server/common/exit_status.h"

namespace pangolin::server {

// Sets the process up, and reports an exception as a failure.
int RunProgram(const char* name, absl::FunctionRef<ExitStatus()> body);

}  // namespace pangolin::server
