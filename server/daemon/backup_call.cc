#include <string>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>
#include <isa-l/crc.h>
#include <pangolin/backup.h>

#include "engine/base/status.h"
#include "pangolin/v1/admin.pb.h"
#include "server/common/describe.h"
#include "server/daemon/errors.h"
#include "server/daemon/monitor/log.h"
#include "server/daemon/services.h"
#include "server/daemon/sync_service.h"

namespace pangolin::server {
namespace {

// Each holds about 10 MiB, and makes writes keep old values for it.
constexpr int kMaxBackups = 4;
// While there is no data, as among expired keys, an empty chunk tells the client that work goes on.
constexpr absl::Duration kHeartbeat = absl::Milliseconds(100);

// ISA-L leaves out the standard's inversions.
uint32_t ExtendCrc32c(uint32_t crc, std::string& data) {
  return ~crc32_iscsi(reinterpret_cast<unsigned char*>(data.data()), static_cast<int>(data.size()),
                      ~crc);
}

// Leaves the totals in `chunk` and `sent_bytes`, also if it fails.
absl::Status StreamBackup(ServerState& state, SyncCall& call, v1::BackupChunk& chunk,
                          uint64_t& sent_bytes) {
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Backup> backup, Backup::Start(state.store));
  absl::Time last_sent = absl::InfinitePast();
  while (!chunk.done()) {
    if (state.gate.closed()) return StoppingError();
    absl::StatusOr<std::string> data = backup->Next();
    if (!data.ok()) return AsServerFailure(data.status());
    const BackupProgress progress = backup->progress();
    if (data->empty() && !progress.done && absl::Now() - last_sent < kHeartbeat) continue;
    chunk.set_crc32c(ExtendCrc32c(chunk.crc32c(), *data));
    chunk.set_data(*std::move(data));
    chunk.set_done(progress.done);
    chunk.set_keys_copied(progress.keys_copied);
    chunk.set_keys_expected(progress.keys_expected);
    chunk.set_keys_lost(progress.keys_lost);
    chunk.set_lost_index_nodes(progress.lost_index_nodes);
    PGL_RETURN_IF_ERROR(call.Send(chunk));
    sent_bytes += chunk.data().size();
    last_sent = absl::Now();
  }
  return absl::OkStatus();
}

LogLine BackupLine(const std::string& peer, const absl::Status& status, const v1::BackupChunk& last,
                   uint64_t sent_bytes) {
  LogLine line{
      .message = absl::StrCat("backup to ", peer, status.ok() ? " done: " : " failed after ",
                              last.keys_copied(), " keys, ", DescribeBytes(sent_bytes)),
      .fields = {{"event", "backup"},
                 {"ok", status.ok()},
                 {"keys_copied", last.keys_copied()},
                 {"keys_lost", last.keys_lost()},
                 {"bytes", sent_bytes}}};
  if (!status.ok()) {
    line.level = spdlog::level::warn;
    absl::StrAppend(&line.message, ": ", status.message());
  } else if (last.keys_lost() > 0 || last.lost_index_nodes() > 0) {
    line.level = spdlog::level::warn;
    absl::StrAppend(&line.message, "; it leaves out ", last.keys_lost(), " lost keys and ",
                    last.lost_index_nodes(), " lost ranges");
  }
  return line;
}

absl::Status ServeBackup(ServerState& state, const v1::BackupRequest& /*request*/, SyncCall& call) {
  const CallGate::Pass pass = state.gate.Enter();
  if (!pass) return StoppingError();
  const std::string peer = call.peer();
  v1::BackupChunk last;
  uint64_t sent_bytes = 0;
  absl::Status status = StreamBackup(state, call, last, sent_bytes);
  if (status.ok()) state.telemetry.last_backup_unix_seconds = absl::ToUnixSeconds(absl::Now());
  WriteLog(BackupLine(peer, status, last, sent_bytes));
  return status;
}

}  // namespace

void AddBackupCall(SyncService& service) { service.Add(Rpc::kBackup, kMaxBackups, ServeBackup); }

}  // namespace pangolin::server
