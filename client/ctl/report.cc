#include "client/ctl/report.h"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <absl/strings/str_replace.h>
#include <absl/time/time.h>
#include <pangolin/client.h>

#include "client/ctl/json.h"
#include "client/ctl/text.h"

namespace pangolin::ctl {
namespace {

// In the action, $CTL stands for the command that reaches this server.
struct Diagnosis {
  std::string what_happened;
  std::string data;
  std::string action;
};

// As pangolinctl's options spell it.
std::string Word(const google::protobuf::EnumDescriptor* type, int number) {
  return absl::StrReplaceAll(ShortName(*type, number), {{"_", "-"}});
}

// Free bytes may all be in slots of other sizes, so the largest value counts as well. A server that
// is too old to give that also gives 0, which alone therefore says nothing.
bool IsNearlyFull(const v1::GetStatusResponse& status) {
  constexpr uint64_t kSmallValueBytes = 4096;
  const v1::Space& space = status.space();
  return space.free_bytes() < space.used_bytes() / 20 ||
         (status.largest_value_bytes() > 0 && status.largest_value_bytes() < kSmallValueBytes);
}

// Half as much again, in whole steps of the least that a pool can grow by.
std::string GrowthAdvice(const v1::Space& space) {
  constexpr uint64_t kStepMib = 64;
  const uint64_t steps = (space.pool_bytes() - 1) / (kStepMib << 20) + 1;
  return absl::StrFormat("The pool is full, or nearly. Delete keys, or run '$CTL grow %dMiB'.",
                         (steps + (steps + 1) / 2) * kStepMib);
}

Diagnosis DiagnoseHealthy(const v1::Faults& faults) {
  if (faults.repaired() == 0 && faults.unrepairable() == 0) {
    return {"No damage has been found.", "No data is affected.", "None needed."};
  }
  std::string what_happened =
      absl::StrCat("Found and repaired ", FormatCount(faults.repaired(), "fault"), ".");
  if (faults.unrepairable() > 0) {
    absl::StrAppend(&what_happened, "\nWhat was beyond repair has since been replaced or deleted.");
  }
  return {what_happened, "No data is affected.",
          "None needed. '$CTL events' lists recent faults.\n"
          "If they keep coming, check the device."};
}

std::string DescribeMissingData(const v1::GetStatusResponse& status) {
  std::string text;
  if (status.lost_objects() > 0) {
    text = FormatCount(status.lost_objects(), "object") + " cannot be read.";
  }
  if (status.unreadable_pages() > 0) {
    absl::StrAppend(&text, text.empty() ? "" : "\n", "Reads that need ",
                    FormatCount(status.unreadable_pages(), "unreadable page"), " fail for now.");
  }
  return text;
}

Diagnosis DiagnoseUnreadable(const std::string& data) {
  return {
      "The disk does not give back some pages, and parity cannot rebuild them.\n"
      "Nothing in them has been changed.",
      data,
      "Check the disk. The pages are tried every second, and served once it answers.\n"
      "If they never return, put or delete the keys that fail, or give the pages up\n"
      "for good with '$CTL accept-loss'."};
}

Diagnosis DiagnoseLoss(const v1::GetStatusResponse& status) {
  std::string data = DescribeMissingData(status);
  data = (data.empty() ? "Some keys cannot be read." : data) + " The rest is served.";
  // The disk comes first: what it gives back may repair the rest.
  if (status.unreadable_pages() > 0) return DiagnoseUnreadable(data);
  return {"Some data is damaged beyond repair.", data,
          "Run '$CTL scrub' to find all damage and rebuild the index,\n"
          "then '$CTL lost' to list the keys.\n"
          "Put each one again from another copy, or delete it.\n"
          "If the state stays, keys may be lost whose names are not known. They read as\n"
          "missing once you have run '$CTL accept-loss'."};
}

Diagnosis Diagnose(const v1::GetStatusResponse& status) {
  const std::string missing = DescribeMissingData(status);
  switch (status.health()) {
    case v1::HEALTH_OK:
      return DiagnoseHealthy(status.faults());
    case v1::HEALTH_DEGRADED:
      if (status.unreadable_pages() > 0)
        return DiagnoseUnreadable(missing + " No key is known to need one.");
      return {"Some redundancy could not be restored.",
              "All data is readable, but another fault could lose some.",
              "Run '$CTL scrub' to try the repair again.\n"
              "If the state stays, stop the server and copy the pool to a sound device with\n"
              "'pangolin-pool salvage'."};
    case v1::HEALTH_DATA_LOSS:
      return DiagnoseLoss(status);
    case v1::HEALTH_READ_ONLY:
      return {"Writes can no longer be made durable, and are refused.",
              missing.empty() ? "Every answered write is kept, and reads are served."
                              : missing + " The rest is served.",
              "Read the server's log and mend the cause, such as a full or failing disk.\n"
              "Then restart pangolind and run '$CTL scrub'."};
    default:
      return {"The server reports a state that this program does not know.", "Unknown.",
              "Use the pangolinctl that came with the server."};
  }
}

std::string DescribeDurability(v1::Durability durability) {
  switch (durability) {
    case v1::DURABILITY_PMEM:
      return "persistent memory (DAX)";
    case v1::DURABILITY_MSYNC:
      return "ordinary file, synced to its device";
    case v1::DURABILITY_EMULATED_PMEM:
      return "emulated persistent memory: survives a process crash, NOT a power cut";
    default:
      return "unknown";
  }
}

std::string DescribeKeyCounts(const v1::GetStatusResponse& status) {
  if (status.expired_key_count() == 0) return absl::StrCat(status.key_count());
  return absl::StrFormat("%d live, and %d expired but not yet freed", status.live_key_count(),
                         status.expired_key_count());
}

std::string DescribeLastScrub(const v1::ScrubProgress& scrub) {
  if (scrub.done()) return "finished: " + DescribeScrub(scrub);
  if (scrub.scanned_bytes() == 0) return "none yet";
  return absl::StrFormat("%d%% done: %s", PercentDone(scrub), DescribeScrub(scrub));
}

std::string DescribeRecovery(const v1::Recovery& recovery) {
  return absl::StrFormat("%s; replayed %s and opened in %s",
                         recovery.clean_shutdown() ? "clean start" : "after a crash",
                         FormatCount(recovery.transactions_replayed(), "transaction"),
                         FormatMicros(recovery.duration_micros()));
}

// Nothing under the default settings.
std::string DescribeWeakening(const v1::GetStatusResponse& status) {
  const auto& weaknesses = status.settings().weaker_than_default();
  std::string fields;
  for (const std::string& weakness : weaknesses) fields += Field("weakened", Escape(weakness));
  if (status.unverified_bytes() == 0) return fields;
  return fields +
         Field("unverified", absl::StrFormat("%s read since the start, %s since the last scrub",
                                             FormatBytes(status.unverified_bytes()),
                                             FormatBytes(status.unverified_bytes_since_scrub())));
}

std::string DescribeCapability(const v1::Capability& capability) {
  return capability.available() ? "watched" : "unavailable (" + Escape(capability.reason()) + ")";
}

}  // namespace

ExitStatus ExitStatusFor(const v1::GetStatusResponse& status) {
  // A read-only pool may have lost data too, which is the graver news.
  if (status.health() == v1::HEALTH_READ_ONLY &&
      (status.lost_objects() > 0 || status.unreadable_pages() > 0)) {
    return ExitStatus::kDataLoss;
  }
  switch (status.health()) {
    case v1::HEALTH_OK:
      return ExitStatus::kFine;
    case v1::HEALTH_DEGRADED:
    case v1::HEALTH_READ_ONLY:
      return ExitStatus::kDegraded;
    case v1::HEALTH_DATA_LOSS:
      return ExitStatus::kDataLoss;
    default:
      return ExitStatus::kFailure;
  }
}

std::string DescribeHealth(const v1::GetStatusResponse& status, const std::string& address) {
  Diagnosis diagnosis = Diagnose(status);
  // Any other state has something more pressing to do.
  if (status.health() == v1::HEALTH_OK && IsNearlyFull(status)) {
    diagnosis.action = GrowthAdvice(status.space());
  }
  std::string program = "pangolinctl";
  if (address != client::Options().address) program += " --server " + Escape(address);
  return absl::StrCat(
      Field("state", absl::AsciiStrToUpper(ShortName(*v1::Health_descriptor(), status.health()))),
      Field("status", diagnosis.what_happened),
      status.health_detail().empty() ? "" : Field("cause", Escape(status.health_detail())),
      Field("data", diagnosis.data),
      Field("action", absl::StrReplaceAll(diagnosis.action, {{"$CTL", program}})));
}

std::string DescribeDetails(const v1::GetStatusResponse& status) {
  const v1::Space& space = status.space();
  const v1::Faults& faults = status.faults();
  return absl::StrCat(
      Field("pool",
            absl::StrFormat("%s, format %d", Escape(status.uuid()), status.format_version())),
      Field("keys", DescribeKeyCounts(status)),
      Field("space",
            absl::StrFormat("%s used, %s free, of %s\nthe largest value that fits is %s",
                            FormatBytes(space.used_bytes()), FormatBytes(space.free_bytes()),
                            FormatBytes(space.pool_bytes()),
                            FormatBytes(status.largest_value_bytes()))),
      Field("protection",
            absl::StrFormat("%s of parity, %s of metadata, rows of %s",
                            FormatBytes(space.parity_bytes()), FormatBytes(space.metadata_bytes()),
                            FormatBytes(space.row_bytes()))),
      DescribeWeakening(status), Field("durability", DescribeDurability(status.durability())),
      status.file_system_warning().empty() ? ""
                                           : Field("warning", Escape(status.file_system_warning())),
      Field("faults",
            absl::StrFormat("%d media, %d checksum, %d parity; %d repaired, %d beyond repair",
                            faults.media_errors(), faults.checksum_errors(), faults.parity_errors(),
                            faults.repaired(), faults.unrepairable())),
      Field("scrub", DescribeLastScrub(status.scrub())),
      Field("recovery", DescribeRecovery(status.recovery())),
      Field("device", "bad-block list " + DescribeCapability(status.bad_block_list()) +
                          "\nunsafe-shutdown count " +
                          DescribeCapability(status.unsafe_shutdown_count())));
}

std::string DescribeGrowth(const v1::GrowResponse& growth) {
  const v1::Space& space = growth.space();
  const std::string now = absl::StrFormat("%s, with %s free.\n", FormatBytes(space.pool_bytes()),
                                          FormatBytes(space.free_bytes()));
  if (space.pool_bytes() == growth.previous_pool_bytes()) return "The pool is already " + now;
  return "The pool grew from " + FormatBytes(growth.previous_pool_bytes()) + " to " + now;
}

int PercentDone(const v1::ScrubProgress& scrub) {
  if (scrub.total_bytes() == 0) return 0;
  return static_cast<int>(100 * std::min(scrub.scanned_bytes(), scrub.total_bytes()) /
                          scrub.total_bytes());
}

std::string DescribeScrub(const v1::ScrubProgress& scrub) {
  return absl::StrFormat("%s of %s checked, %d repaired, %d beyond repair",
                         FormatBytes(scrub.scanned_bytes()), FormatBytes(scrub.total_bytes()),
                         scrub.repaired(), scrub.unrepairable());
}

std::string DescribeEvents(const v1::ListEventsResponse& response, bool hex) {
  static constexpr absl::string_view kRow = "%-24s  %-11s  %-10s  %12s  %9s  %-20s  %s\n";
  std::string table =
      absl::StrFormat(kRow, "TIME", "KIND", "REGION", "OFFSET", "LENGTH", "OUTCOME", "KEY");
  for (const v1::Event& event : response.events()) {
    const absl::Time time = absl::FromUnixMillis(static_cast<int64_t>(event.unix_millis()));
    absl::StrAppendFormat(
        &table, kRow, absl::FormatTime("%Y-%m-%dT%H:%M:%E3SZ", time, absl::UTCTimeZone()),
        Word(v1::FaultKind_descriptor(), event.kind()),
        Word(v1::Region_descriptor(), event.region()), absl::StrCat(event.offset()),
        absl::StrCat(event.length_bytes()),
        event.repaired() ? "repaired in " + FormatMicros(event.repair_micros()) : "BEYOND REPAIR",
        event.key().empty() ? "-" : Display(event.key(), hex));
  }
  return table;
}

}  // namespace pangolin::ctl
