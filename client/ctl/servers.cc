#include "client/ctl/servers.h"

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include <absl/strings/str_join.h>

#include "client/address.h"
#include "client/ctl/admin_client.h"
#include "client/errors.h"

namespace pangolin::ctl {

absl::StatusOr<client::Options> TryEachServer(
    const client::Options& connection,
    absl::FunctionRef<absl::Status(const client::Options&)> attempt) {
  std::vector<std::string> reasons;
  client::Options candidate = connection;
  for (const std::string& address : client::SplitAddresses(connection.address)) {
    candidate.address = address;
    const absl::Status status = attempt(candidate);
    if (!client::IsUnreachable(status)) return candidate;
    reasons.emplace_back(status.message());
  }
  return client::ConnectionError(absl::StrJoin(reasons, "; "));
}

absl::StatusOr<client::Options> FirstThatAnswers(const client::Options& connection) {
  if (!client::IsList(connection.address)) return connection;
  return TryEachServer(connection, [](client::Options candidate) {
    candidate.timeout = std::min(candidate.timeout, 2 * candidate.connect_timeout);
    return AdminClient(candidate).GetStatus().status();
  });
}

Outcome RunOnFirstThatAnswers(Command command, Arguments arguments, Output& output) {
  absl::StatusOr<client::Options> server = FirstThatAnswers(arguments.connection);
  if (!server.ok()) return server.status();
  if (client::IsList(arguments.connection.address)) {
    Complain("using " + server->address + ", the first in the list that answers");
  }
  arguments.connection = *std::move(server);
  return command(arguments, output);
}

}  // namespace pangolin::ctl
