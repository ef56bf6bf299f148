#include "engine/kv/replica/applier.h"

#include <deque>
#include <string>
#include <vector>

#include <absl/container/flat_hash_set.h>

#include "engine/base/status.h"
#include "engine/kv/read/scan.h"
#include "engine/kv/replica/log_reader.h"

namespace pangolin::kv {
namespace {

// Steps that share commits. Each is all or nothing, and none takes effect after one has failed.
class Script {
 public:
  void BeginStep(const Mirror& mirror = {}) {
    const Batch* before = steps_.empty() ? nullptr : &steps_.back().batch;
    Step& step = steps_.emplace_back();
    step.mirror = mirror;
    step.batch.atomic = true;
    if (before != nullptr) step.batch.abandoned = [before] { return !before->status.ok(); };
  }
  void Put(std::string_view key, std::string_view value, Stamp stamp) {
    steps_.back().batch.operations.push_back({Operation::Kind::kPut, key, value});
    steps_.back().stamps.push_back(stamp);
  }
  void Delete(std::string_view key) {
    steps_.back().batch.operations.push_back({Operation::Kind::kDelete, key});
    steps_.back().stamps.emplace_back();
  }

  // Sets `done` to how many steps are durable.
  absl::Status Run(SerialWriter& writer, size_t& done) {
    ReadCount read_count;
    std::vector<Request> requests;
    for (Step& step : steps_) {
      AddRequests(step.batch, 0, read_count, requests);
      if (!step.batch.status.ok()) break;
      requests.back().stamp = step.stamps.data();
      requests.back().mirror = &step.mirror;
    }
    writer.RunMirrored(requests);
    for (done = 0; done < steps_.size(); ++done) PGL_RETURN_IF_ERROR(steps_[done].batch.status);
    return absl::OkStatus();
  }
  absl::Status Run(SerialWriter& writer) {
    size_t done = 0;
    return Run(writer, done);
  }

 private:
  struct Step {
    Batch batch;
    std::vector<Stamp> stamps;
    Mirror mirror;
  };
  std::deque<Step> steps_;
};

absl::Status Senseless() {
  return absl::InvalidArgumentError("an entry of the log makes no sense");
}

bool Fits(const Ring& ring, const ShippedEntry& entry) {
  return !entry.changes.empty() && entry.end - entry.first < ring.capacity();
}

// Whether its commit cannot take all that it puts into the ring.
bool IsLarge(const Ring& ring, const ShippedEntry& entry) {
  return !entry.values.empty() || !Fits(ring, entry) || ring.IsLarge(entry.end - entry.first);
}

Mirror MirrorOf(const Ring& ring, const ShippedEntry& entry) {
  if (!Fits(ring, entry)) return {entry.end - 1, entry.end, entry.tag, kOmittedEntry};
  return {entry.first, entry.end, entry.tag, static_cast<uint32_t>(entry.changes.size()),
          entry.changes};
}

// Also writes what has to be in the ring before the entry's commit.
absl::Status AddStep(Ring& ring, const ShippedEntry& entry, Script& script) {
  PGL_ASSIGN_OR_RETURN(const std::vector<StoredChange> changes, ParseChanges(entry.changes));
  if (entry.end - entry.first != BlocksFor(entry.changes.size())) return Senseless();
  const Mirror mirror = MirrorOf(ring, entry);
  script.BeginStep(mirror);
  auto ahead = entry.values.begin();
  for (const StoredChange& change : changes) {
    if (change.kind != Change::Kind::kPut) {
      script.Delete(change.key);
      continue;
    }
    if (change.is_ahead && ahead == entry.values.end()) return Senseless();
    const std::string_view value =
        change.is_ahead ? *ahead++ : std::string_view(change.value, change.value_bytes);
    script.Put(change.key, value, {change.version, change.expire_millis});
    if (change.is_ahead && change.value_block != 0 && value.size() == change.value_bytes &&
        entry.end - change.value_block < ring.capacity()) {
      PGL_RETURN_IF_ERROR(
          ring.Commit({change.value_block, entry.tag, 0, value}, 0, BlocksFor(value.size())));
    }
  }
  return ring.CommitMiddle({mirror.first, mirror.tag, mirror.entry_bytes, mirror.bytes},
                           mirror.end - mirror.first);
}

absl::Status AppendBreak(Store::Impl& store, const ShippedEntry& entry) {
  Transaction transaction(*store.pool);
  PGL_RETURN_IF_ERROR(
      store.history.ring().WriteEnds(transaction, {entry.end - 1, entry.tag, kOmittedEntry}, 1));
  return transaction.Commit();
}

}  // namespace

absl::Status AppendEntries(Store::Impl& store, std::span<const ShippedEntry> entries) {
  Ring& ring = store.history.ring();
  Feed& feed = store.history.feed();
  PGL_RETURN_IF_ERROR(ring.obstacle());
  if (ring.capacity() == 0) return absl::FailedPreconditionError("the pool keeps no history");
  uint64_t end = feed.next();
  for (const ShippedEntry& entry : entries) {
    if (entry.first < std::exchange(end, entry.end) || entry.end <= entry.first) return Senseless();
  }
  while (!entries.empty()) {
    // One transaction must not come round to a block that it has written.
    size_t count = 1;
    while (count < entries.size() && !IsLarge(ring, entries[0]) && !IsLarge(ring, entries[count]) &&
           entries[count].end - entries[0].first < ring.capacity()) {
      ++count;
    }
    size_t done = 0;
    absl::Status status;
    if (entries[0].changes.empty()) {
      status = AppendBreak(store, entries[0]);
      done = status.ok() ? 1 : 0;
    } else {
      Script script;
      for (const ShippedEntry& entry : entries.first(count)) {
        PGL_RETURN_IF_ERROR(AddStep(ring, entry, script));
      }
      status = script.Run(store.serial_writer, done);
    }
    if (done > 0) feed.JumpTo({entries[done - 1].end, 0, entries[done - 1].tag});
    PGL_RETURN_IF_ERROR(status);
    entries = entries.subspan(count);
  }
  return absl::OkStatus();
}

absl::Status MergePage(Store::Impl& store, const RecordPage& page,
                       std::span<const ShippedEntry> newer) {
  absl::flat_hash_set<std::string_view> settled;
  const KeyRange range{page.span.first, page.span.end};
  for (const ShippedEntry& entry : newer) {
    PGL_ASSIGN_OR_RETURN(const std::vector<StoredChange> changes, ParseChanges(entry.changes));
    for (const StoredChange& change : changes) {
      if (range.Contains(change.key)) settled.insert(change.key);
    }
  }
  Script puts;
  for (const ScanEntry& record : page.records) {
    if (!settled.insert(record.key).second) continue;
    puts.BeginStep();
    puts.Put(record.key, record.value, {record.version, record.expire_unix_millis});
  }
  // The keys that go make room for those that come.
  constexpr size_t kMostKeys = 4096;
  for (ScanCursor cursor{{.start_key = range.first, .end_key = range.end}}; !cursor.done;) {
    PGL_ASSIGN_OR_RETURN(const std::vector<ScanEntry> present,
                         ListKeys(store.committed, cursor, kMostKeys, Listing::kAllKeys, false));
    Script deletes;
    for (const ScanEntry& entry : present) {
      if (settled.contains(entry.key)) continue;
      deletes.BeginStep();
      deletes.Delete(entry.key);
    }
    PGL_RETURN_IF_ERROR(deletes.Run(store.serial_writer));
  }
  return puts.Run(store.serial_writer);
}

absl::Status PutRecord(Store::Impl& store, const ScanEntry& record) {
  Script script;
  script.BeginStep();
  script.Put(record.key, record.value, {record.version, record.expire_unix_millis});
  return script.Run(store.serial_writer);
}

}  // namespace pangolin::kv
