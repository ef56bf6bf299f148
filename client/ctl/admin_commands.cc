// status, scrub, grow, inject, events, lost and accept-loss.
#include <unistd.h>

#include <algorithm>
#include <limits>

#include <absl/strings/ascii.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_replace.h>

#include "client/ctl/admin_client.h"
#include "client/ctl/commands.h"
#include "client/ctl/json.h"
#include "client/ctl/report.h"
#include "client/ctl/text.h"
#include "client/errors.h"

namespace pangolin::ctl {
namespace {

uint32_t Limit(const Arguments& arguments) {
  return std::min<uint64_t>(arguments.limit, std::numeric_limits<uint32_t>::max());
}

// "free-space" gives FREE_SPACE.
std::string EnumSpelling(const std::string& word) {
  return absl::StrReplaceAll(absl::AsciiStrToUpper(word), {{"-", "_"}});
}

// The command line has checked the words, and that there is one target.
v1::InjectFaultRequest MakeInjection(const Arguments& arguments) {
  v1::InjectFaultRequest request;
  v1::FaultKind kind = v1::FAULT_KIND_UNSPECIFIED;
  v1::FaultKind_Parse("FAULT_KIND_" + EnumSpelling(arguments.fault_kind), &kind);
  request.set_kind(kind);
  if (arguments.region) {
    v1::Region region = v1::REGION_UNSPECIFIED;
    v1::Region_Parse("REGION_" + EnumSpelling(*arguments.region), &region);
    request.set_region(region);
  } else if (arguments.offset) {
    request.set_offset(*arguments.offset);
  } else {
    request.set_key(arguments.key);
  }
  request.set_length_bytes(arguments.length_bytes);
  request.set_seed(arguments.seed);
  return request;
}

// Complain escapes it.
std::string DescribeRange(const v1::KeyRange& range, bool hex) {
  const auto quote = [hex](const std::string& key) {
    return "'" + (hex ? Display(key, hex) : key) + "'";
  };
  return "from " + (range.start_key().empty() ? "the first" : quote(range.start_key())) +
         (range.end_key().empty() ? " to the last" : " up to " + quote(range.end_key()));
}

absl::StatusOr<v1::ScrubProgress> ScrubWithBar(AdminClient& admin) {
  ProgressBar bar;
  return admin.Scrub([&](const v1::ScrubProgress& progress) {
    bar.Show(PercentDone(progress), DescribeScrub(progress));
  });
}

}  // namespace

Outcome RunStatus(const Arguments& arguments, Output& output) {
  const auto status = AdminClient(arguments.connection).GetStatus();
  if (!status.ok()) return status.status();
  output.Write(arguments.json ? JsonLine(*status, arguments.hex)
                              : DescribeHealth(*status, arguments.connection.address) + "\n" +
                                    DescribeDetails(*status));
  return ExitStatusFor(*status);
}

Outcome RunScrub(const Arguments& arguments, Output& output) {
  AdminClient admin(arguments.connection);
  const auto pass = ScrubWithBar(admin);
  if (!pass.ok()) return pass.status();
  output.Write(arguments.json ? JsonLine(*pass, arguments.hex)
                              : "Scrub finished: " + DescribeScrub(*pass) + ".\n");
  // Only the pool's health says whether what could not be repaired was data or redundancy.
  const auto status = admin.GetStatus();
  if (!status.ok()) return status.status();
  if (!arguments.json && status->health() != v1::HEALTH_OK) {
    output.Write("\n");
    output.Write(DescribeHealth(*status, arguments.connection.address));
  }
  return ExitStatusFor(*status);
}

Outcome RunGrow(const Arguments& arguments, Output& output) {
  const auto grown = AdminClient(arguments.connection).Grow(arguments.pool_bytes);
  if (absl::IsDeadlineExceeded(grown.status())) {
    return client::WithRemark(grown.status(), "the pool may still grow, and asking again is safe");
  }
  if (!grown.ok()) return grown.status();
  output.Write(arguments.json ? JsonLine(*grown, arguments.hex) : DescribeGrowth(*grown));
  return ExitStatus::kFine;
}

Outcome RunInject(const Arguments& arguments, Output& output) {
  const auto site = AdminClient(arguments.connection).InjectFault(MakeInjection(arguments));
  if (!site.ok()) return site.status();
  output.Write(arguments.json
                   ? JsonLine(*site, arguments.hex)
                   : absl::StrFormat("Injected a %s: %s at offset %d.\n",
                                     absl::StrReplaceAll(arguments.fault_kind, {{"-", " "}}),
                                     FormatCount(site->length_bytes(), "byte"), site->offset()));
  return ExitStatus::kFine;
}

Outcome RunEvents(const Arguments& arguments, Output& output) {
  const auto events = AdminClient(arguments.connection).ListEvents(Limit(arguments));
  if (!events.ok()) return events.status();
  if (arguments.json) {
    output.Write(JsonLine(*events, arguments.hex));
  } else if (events->events().empty()) {
    output.Write("No faults since the server started.\n");
  } else {
    output.Write(DescribeEvents(*events, arguments.hex));
  }
  return ExitStatus::kFine;
}

// Standard output holds keys alone, so that it can feed a loop.
Outcome RunLost(const Arguments& arguments, Output& output) {
  const auto lost = AdminClient(arguments.connection).ListLostKeys(Limit(arguments));
  if (!lost.ok()) return lost.status();
  const bool any = !lost->keys().empty() || !lost->ranges().empty() || lost->lost_index_nodes() > 0;
  if (arguments.json) {
    output.Write(JsonLine(*lost, arguments.hex));
  } else {
    for (const std::string& key : lost->keys()) output.Write(Display(key, arguments.hex) + "\n");
    if (!any) Complain("no keys are known to be lost");
    if (lost->truncated()) Complain("more keys are lost; raise --limit, or clear these first");
    if (lost->lost_index_nodes() > 0) {
      Complain("keys under " + FormatCount(lost->lost_index_nodes(), "lost index node") +
               " cannot be listed until the index is rebuilt; 'pangolinctl scrub' waits for that");
    }
    for (const v1::KeyRange& range : lost->ranges()) {
      Complain("keys may be lost " + DescribeRange(range, arguments.hex));
    }
    if (!lost->ranges().empty()) {
      Complain("their names are not known; after 'pangolinctl accept-loss' they read as missing");
    }
  }
  return any ? ExitStatus::kDataLoss : ExitStatus::kFine;
}

// What is left afterwards, such as lost keys that are known by name, shows in the health.
Outcome RunAcceptLoss(const Arguments& arguments, Output& output) {
  AdminClient admin(arguments.connection);
  if (isatty(STDERR_FILENO) != 0) Complain("scrubbing first; 'pangolinctl status' shows how far");
  if (absl::Status failed = admin.AcceptLoss(); !failed.ok()) return failed;
  const auto status = admin.GetStatus();
  if (!status.ok()) return status.status();
  output.Write(arguments.json ? JsonLine(*status, arguments.hex)
                              : "Any loss has been accepted.\n\n" +
                                    DescribeHealth(*status, arguments.connection.address));
  return ExitStatusFor(*status);
}

}  // namespace pangolin::ctl
