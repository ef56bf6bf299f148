// pangolinctl: talks to a running server.
#include <clocale>
#include <cstdio>
#include <cstdlib>
#include <iostream>
#include <new>
#include <tuple>

#include "client/ctl/admin_client.h"
#include "client/ctl/command_line.h"
#include "client/ctl/credentials.h"
#include "client/errors.h"

namespace pangolin::ctl {
namespace {

ExitStatus Report(const absl::Status& error) {
  Complain(std::string(error.message()));
  if (client::IsUnreachable(error)) return ExitStatus::kUnreachable;
  switch (error.code()) {
    case absl::StatusCode::kInvalidArgument:
      return ExitStatus::kUsage;
    case absl::StatusCode::kNotFound:
      return ExitStatus::kKeyNotFound;
    case absl::StatusCode::kDataLoss:
      return ExitStatus::kDataLoss;
    default:
      return ExitStatus::kFailure;
  }
}

Outcome Run(int argc, const char* const* argv, Output& output) {
  const absl::StatusOr<Invocation> invocation = ParseCommandLine(argc, argv);
  if (!invocation.ok()) return invocation.status();
  if (!invocation->mistake.ok()) {
    // Not on standard output, where a script expects the value.
    std::cerr << invocation->help;
    return invocation->mistake;
  }
  if (invocation->command == nullptr) {
    output.Write(invocation->help);
    return ExitStatus::kFine;
  }
  Outcome outcome = invocation->command(invocation->arguments, output);
  if (outcome.ok()) return outcome;
  return WithAccessAdvice(outcome.status(), invocation->arguments.connection);
}

void ExitOutOfMemory() {
  std::ignore = std::fputs("pangolinctl: out of memory\n", stderr);
  std::_Exit(static_cast<int>(ExitStatus::kFailure));
}

ExitStatus Main(int argc, const char* const* argv) {
  PrepareStandardStreams();
  std::set_new_handler(ExitOutOfMemory);
  PrepareGrpc();
  // The locale says which characters the terminal can show.
  std::ignore = std::setlocale(LC_CTYPE, "");  // NOLINT(concurrency-mt-unsafe): one thread so far

  Output output;
  const Outcome outcome = Run(argc, argv, output);
  const absl::Status written = output.Finish();
  if (!outcome.ok()) return Report(outcome.status());
  return written.ok() ? *outcome : Report(written);
}

}  // namespace
}  // namespace pangolin::ctl

int main(int argc, char** argv) { return static_cast<int>(pangolin::ctl::Main(argc, argv)); }
