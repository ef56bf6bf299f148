#include <algorithm>
#include <chrono>
#include <string>
#include <utility>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>
#include <isa-l/crc.h>
#include <pangolin/backup.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "pangolin/v1/admin.grpc.pb.h"
#include "server/daemon/admin/cluster_calls.h"
#include "server/daemon/admin/services.h"
#include "server/daemon/admin/sync_service.h"
#include "server/daemon/calls/errors.h"
#include "server/daemon/monitor/log.h"

namespace pangolin::server {
namespace {

// Each holds about 10 MiB, and makes writes keep old values for it.
constexpr int kMaxBackups = 4;
// While there is no data, as among expired keys, an empty chunk tells the client that work goes on.
constexpr std::chrono::milliseconds kHeartbeat{100};
// A reader shows that it is alive only by taking a whole message.
constexpr size_t kMaxPieceBytes = size_t{128} << 10;
// Sent by a client whose buffers hold less than kBytesPerTimeout.
constexpr const char* kSmallWindowHeader = "pangolin-small-window";

// A gRPC client may take in many megabytes at once, and say nothing until its program has read them
// all. Meanwhile a slow reader looks just like a stuck one, so it gets the time that it would need.
class ReadingTime {
 public:
  explicit ReadingTime(absl::Duration stall_timeout)
      : stall_timeout_(stall_timeout), updated_(RequestClock::now()) {}

  // How long the slowest reader needs for all that it was sent before these bytes.
  RequestClock::duration Before(size_t bytes) {
    const RequestClock::time_point now = RequestClock::now();
    const absl::Duration passed = absl::FromChrono(now - std::exchange(updated_, now));
    const absl::Duration left = std::max(left_ - passed, absl::ZeroDuration());
    left_ = std::min(left + TimeFor(bytes), TimeFor(kMaxBufferedBytes));
    return absl::ToChronoNanoseconds(left);
  }

 private:
  // 26 kB/s, at the default timeout.
  static constexpr double kBytesPerTimeout = 768 << 10;
  static constexpr size_t kMaxBufferedBytes = size_t{32} << 20;

  [[nodiscard]] absl::Duration TimeFor(size_t bytes) const {
    return stall_timeout_ * (static_cast<double>(bytes) / kBytesPerTimeout);
  }

  const absl::Duration stall_timeout_;
  RequestClock::time_point updated_;
  absl::Duration left_;
};

// ISA-L leaves out the standard's inversions.
uint32_t ExtendCrc32c(uint32_t crc, std::string& data) {
  return ~crc32_iscsi(reinterpret_cast<unsigned char*>(data.data()), static_cast<int>(data.size()),
                      ~crc);
}

absl::Status NotPrimaryForBackup() {
  return absl::UnavailableError(
      "a backup is taken on the primary, and this node is not serving as that");
}

// In a cluster, no byte of it may leave before every member has all that it holds. Sets the epoch
// in which that is so.
absl::StatusOr<std::unique_ptr<Backup>> StartBackup(ServerState& state, SyncCall& call,
                                                    uint32_t& epoch) {
  if (state.cluster == nullptr) return Backup::Start(state.store);
  constexpr std::chrono::seconds kPatience{5};
  Tenure& tenure = state.cluster->tenure();
  if (!WaitUntil(call, kPatience, [&] { return tenure.Enter(epoch) != nullptr; })) {
    return NotPrimaryForBackup();
  }
  PGL_ASSIGN_OR_RETURN(std::unique_ptr<Backup> backup, Backup::Start(state.store));
  const Tenure::Ticket ticket = tenure.Take(epoch);
  if (WaitUntil(call, kPatience, [&] { return tenure.Judge(ticket) == Tenure::Verdict::kYes; })) {
    return backup;
  }
  return NotPrimaryForBackup();
}

absl::Status PassBackupOn(const std::shared_ptr<grpc::Channel>& channel, SyncCall& call) {
  const std::unique_ptr<grpc::ClientContext> context = call.PassOn();
  const auto reader = v1::Admin::NewStub(channel)->Backup(context.get(), {});
  absl::Status sent;
  for (v1::BackupChunk chunk; sent.ok() && reader->Read(&chunk);) sent = call.Send(chunk);
  if (!sent.ok()) context->TryCancel();
  sent.Update(FromGrpcStatus(reader->Finish()));
  return sent;
}

// Leaves the totals in `chunk` and `sent_bytes`, also if it fails.
absl::Status StreamBackup(ServerState& state, SyncCall& call, v1::BackupChunk& chunk,
                          uint64_t& sent_bytes) {
  uint32_t epoch = 0;
  PGL_ASSIGN_OR_RETURN(const std::unique_ptr<Backup> backup, StartBackup(state, call, epoch));
  ReadingTime reading(call.HasHeader(kSmallWindowHeader) ? absl::ZeroDuration()
                                                         : state.options.limits.stall_timeout);
  RequestClock::time_point next_heartbeat;
  while (!chunk.done()) {
    if (state.gate.closed()) return StoppingError();
    const absl::StatusOr<std::string> data = backup->Next();
    if (!data.ok()) return AsServerFailure(data.status());
    // A replica's keys may go back to older versions, which a snapshot would take for its own.
    if (epoch != 0 && epoch != state.cluster->tenure().epoch()) return NotPrimaryForBackup();
    const BackupProgress progress = backup->progress();
    if (data->empty() && !progress.done && RequestClock::now() < next_heartbeat) continue;
    chunk.set_keys_copied(progress.keys_copied);
    chunk.set_keys_expected(progress.keys_expected);
    chunk.set_keys_lost(progress.keys_lost);
    chunk.set_lost_index_nodes(progress.lost_index_nodes);
    size_t offset = 0;
    do {
      std::string& piece = chunk.mutable_data()->assign(*data, offset, kMaxPieceBytes);
      offset += piece.size();
      chunk.set_crc32c(ExtendCrc32c(chunk.crc32c(), piece));
      chunk.set_done(progress.done && offset == data->size());
      PGL_RETURN_IF_ERROR(call.Send(chunk, reading.Before(piece.size())));
      sent_bytes += piece.size();
    } while (offset < data->size());
    next_heartbeat = RequestClock::now() + kHeartbeat;
  }
  return absl::OkStatus();
}

LogLine BackupLine(const std::string& peer, const absl::Status& status, const v1::BackupChunk& last,
                   uint64_t sent_bytes) {
  LogLine line{
      .message = absl::StrCat("backup to ", peer, status.ok() ? " done: " : " failed after ",
                              last.keys_copied(), " keys, ", FormatBytes(sent_bytes)),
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
  if (state.cluster != nullptr) {
    if (const auto channel = ChannelToPrimary(state, call)) return PassBackupOn(channel, call);
  }
  const std::string peer = call.ClientName();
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
