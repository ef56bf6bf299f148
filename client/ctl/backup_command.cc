// The verb that copies a live store.
#include <algorithm>
#include <chrono>
#include <cstdint>
#include <iostream>

#include <absl/strings/str_format.h>
#include <isa-l/crc.h>
#include <nlohmann/json.hpp>

#include "client/ctl/admin_client.h"
#include "client/ctl/backup_file.h"
#include "client/ctl/commands.h"
#include "client/ctl/text.h"
#include "client/errors.h"

namespace pangolin::ctl {
namespace {

// The least that a server's --stall-timeout can be.
constexpr std::chrono::seconds kLongWrite(1);

struct Received {
  uint64_t bytes = 0;
  v1::BackupChunk last;  // without its data
};

// ISA-L leaves out the standard's two inversions. A message is far shorter than INT_MAX.
uint32_t ExtendCrc32c(uint32_t crc, std::string& data) {
  return ~crc32_iscsi(reinterpret_cast<unsigned char*>(data.data()), static_cast<int>(data.size()),
                      ~crc);
}

std::string DescribeCopy(const Received& received) {
  return FormatCount(received.last.keys_copied(), "key") + ", " + FormatBytes(received.bytes);
}

int PercentCopied(const v1::BackupChunk& chunk) {
  if (chunk.done()) return 100;
  const uint64_t expected = std::max({chunk.keys_expected(), chunk.keys_copied(), uint64_t{1}});
  return static_cast<int>(100 * chunk.keys_copied() / expected);
}

// Each message is checked before it is written, since a pipe cannot take anything back.
absl::StatusOr<Received> Receive(const Arguments& arguments, BackupFile& file) {
  ProgressBar bar;
  Received received;
  std::chrono::steady_clock::duration longest_write{};
  const bool may_block = arguments.file == "-";
  const absl::Status status =
      AdminClient(arguments.connection).Backup(may_block, [&](v1::BackupChunk& chunk) {
        if (ExtendCrc32c(received.last.crc32c(), *chunk.mutable_data()) != chunk.crc32c()) {
          // Not kDataLoss: the pool has lost nothing.
          return absl::InternalError(absl::StrFormat(
              "the backup was damaged on its way here: wrong checksum after byte %d; run it again",
              received.bytes));
        }
        const auto start = std::chrono::steady_clock::now();
        absl::Status written = file.Append(chunk.data());
        longest_write = std::max(longest_write, std::chrono::steady_clock::now() - start);
        received.bytes += chunk.data().size();
        chunk.clear_data();
        received.last = chunk;
        bar.Show(PercentCopied(chunk), DescribeCopy(received));
        return written;
      });
  // A server that gives up on a full socket cannot say why through it.
  if (client::IsUnreachable(status) && longest_write >= kLongWrite) {
    return client::WithRemark(
        status, absl::StrFormat("the output was blocked for %d s, and a server ends a backup that "
                                "waits longer than its --stall-timeout",
                                std::chrono::floor<std::chrono::seconds>(longest_write).count()));
  }
  if (!status.ok()) return status;
  if (!received.last.done()) {
    return absl::InternalError("the server ended the backup before it was done");
  }
  return received;
}

std::string BackupSummary(const Arguments& arguments, const Received& received) {
  if (!arguments.json) {
    return absl::StrFormat("Backed up %s, to %s.\n", DescribeCopy(received),
                           arguments.file == "-" ? "standard output" : Escape(arguments.file));
  }
  const nlohmann::ordered_json object = {{"file", arguments.file},
                                         {"bytes", received.bytes},
                                         {"keys_copied", received.last.keys_copied()},
                                         {"keys_lost", received.last.keys_lost()},
                                         {"lost_index_nodes", received.last.lost_index_nodes()},
                                         {"crc32c", received.last.crc32c()}};
  return object.dump(-1, ' ', /*ensure_ascii=*/true, nlohmann::json::error_handler_t::replace) +
         "\n";
}

ExitStatus ReportOmissions(const v1::BackupChunk& last) {
  if (last.keys_lost() > 0) {
    Complain("the backup leaves out " + FormatCount(last.keys_lost(), "lost key") +
             ", and holds the rest; 'pangolinctl lost' lists them");
  }
  if (last.lost_index_nodes() > 0) {
    Complain("the backup may lack keys in " + FormatCount(last.lost_index_nodes(), "range") +
             "; run 'pangolinctl scrub', do as it says, and back up again");
  }
  const bool whole = last.keys_lost() == 0 && last.lost_index_nodes() == 0;
  return whole ? ExitStatus::kFine : ExitStatus::kDataLoss;
}

}  // namespace

Outcome RunBackup(const Arguments& arguments, Output& output) {
  const auto file = BackupFile::Create(arguments.file);
  if (!file.ok()) return file.status();
  const absl::StatusOr<Received> received = Receive(arguments, **file);
  if (!received.ok()) {
    // Exit status 6 promises a file with all that could be read.
    if (!absl::IsDataLoss(received.status())) return received.status();
    return absl::InternalError("no backup was made: " + std::string(received.status().message()));
  }
  if (absl::Status failed = (*file)->Commit(); !failed.ok()) return failed;
  if (arguments.file == "-") {
    std::cerr << BackupSummary(arguments, *received);
  } else {
    output.Write(BackupSummary(arguments, *received));
  }
  return ReportOmissions(received->last);
}

}  // namespace pangolin::ctl
