#include "client/ctl/cluster/report.h"

#include <algorithm>
#include <array>
#include <vector>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>

#include "client/ctl/text.h"

namespace pangolin::ctl {
namespace {

const char* StateOf(const v1::ClusterStatus& status) {
  if (status.primary().empty()) return "NO PRIMARY";
  if (!status.takes_writes()) return "NO WRITES";
  return status.problems().empty() ? "OK" : "DEGRADED";
}

// The total is an estimate, which the count may pass.
std::string DescribeProgress(const v1::ClusterNode& node) {
  if (node.keys_expected() > node.keys_copied()) {
    return absl::StrFormat("%d%%: %d of about %s copied",
                           100 * node.keys_copied() / node.keys_expected(), node.keys_copied(),
                           FormatCount(node.keys_expected(), "key"));
  }
  if (node.keys_copied() > 0) return FormatCount(node.keys_copied(), "key") + " copied";
  return node.lag_bytes() > 0 ? FormatBytes(node.lag_bytes()) + " behind" : "";
}

std::string DescribeNodes(const v1::ClusterStatus& status) {
  using Row = std::array<std::string, 5>;
  std::vector<Row> rows = {{"NODE", "ADDRESS", "STATE", "IN SYNC", ""}};
  for (const v1::ClusterNode& node : status.nodes()) {
    rows.push_back({Escape(node.name()), Escape(node.address()), Escape(node.state()),
                    node.in_sync() ? "yes" : "no", DescribeProgress(node)});
  }
  std::array<size_t, std::tuple_size_v<Row>> widths = {};
  for (const Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string table;
  for (const Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      absl::StrAppend(&table, "  ", row[i], std::string(widths[i] - row[i].size(), ' '));
    }
    absl::StripTrailingAsciiWhitespace(&table);
    table += '\n';
  }
  return table;
}

}  // namespace

ExitStatus ExitStatusFor(const v1::ClusterStatus& status) {
  const bool well = status.problems().empty() && !status.primary().empty() && status.takes_writes();
  return well ? ExitStatus::kFine : ExitStatus::kDegraded;
}

std::string DescribeCluster(const v1::ClusterStatus& status) {
  std::string text = Field("cluster", Escape(status.cluster())) + Field("state", StateOf(status));
  if (!status.primary().empty()) {
    text += Field("primary", absl::StrCat(Escape(status.primary()), ", epoch ", status.epoch()));
  }
  if (status.answered_by() != status.primary()) {
    text += Field("seen by", Escape(status.answered_by()) + ", which reaches no primary");
  }
  if (status.has_keys_verified()) {
    text += Field("verified", FormatCount(status.keys_verified(), "key") + " compared");
  }
  for (const v1::ClusterProblem& problem : status.problems()) {
    text += Field("problem", Escape(problem.what()));
    if (!problem.next_step().empty()) text += Field("action", Escape(problem.next_step()));
  }
  return status.nodes().empty() ? text : text + "\n" + DescribeNodes(status);
}

}  // namespace pangolin::ctl
