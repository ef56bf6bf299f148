// Picks one server from a list, for the verbs that do not need the primary.
#pragma once

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/ctl/commands.h"

namespace pangolin::ctl {

// Makes `attempt` on each address in turn, until one is reached, even if only to give an error.
// Returns `connection` with that address alone, or else every reason.
absl::StatusOr<client::Options> TryEachServer(
    const client::Options& connection,
    absl::FunctionRef<absl::Status(const client::Options&)> attempt);

// The same with a call that changes nothing. A lone address is not tried.
absl::StatusOr<client::Options> FirstThatAnswers(const client::Options& connection);

// Runs a verb that is about one server on that one, and names it on standard error.
Outcome RunOnFirstThatAnswers(Command command, Arguments arguments, Output& output);

// That, as a Command.
template <Command Verb>
Outcome OnOneServer(const Arguments& arguments, Output& output) {
  return RunOnFirstThatAnswers(Verb, arguments, output);
}

}  // namespace pangolin::ctl
