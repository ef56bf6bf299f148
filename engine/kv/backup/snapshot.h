// Keeps one moment of a store readable while writes go on.
//
// Versions only rise, so a record belongs to the moment if its version is no higher than the last
// that had been given out. A backup walks the keys in order and copies those records. Before a
// writer replaces or removes one that the walk has not passed, it copies that one to a spool.
//
// Each key must be copied exactly once, and a writer's transaction may yet roll back. So its
// copies count only when it commits, and until it ends the walk may not pass a key that it copied.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>

#include <pangolin/backup.h>

#include "engine/kv/backup/encoder.h"
#include "engine/kv/backup/spool.h"
#include "engine/kv/write/observer.h"

namespace pangolin::kv {

class Snapshot final : public Observer {
 public:
  Snapshot(uint64_t last_version, uint64_t now_millis, const BackupOptions& options)
      : last_version_(last_version), now_millis_(now_millis), spool_(options) {}

  [[nodiscard]] bool Holds(const RecordView& record) const {
    return record.header.version <= last_version_ && !record.IsExpiredAt(now_millis_);
  }

  void BeforeChange(size_t seat, Reader& reader, std::string_view key,
                    const std::optional<RecordView>& record) override;
  void OnEnd(size_t seat, bool published) override;
  void OnDoubts(const Doubts& doubts) override;

  // Ranges from which keys may be missing, although the walk met no damage there.
  void NoteGap(const KeyRange& range);
  [[nodiscard]] KeyRanges gaps() const;

  // For the walk, which must have kept commits out since it began to read: it has dealt with all
  // keys before `next`, or with all if that is empty. False if it has to wait for a writer.
  [[nodiscard]] bool Pass(const std::optional<std::string>& next);
  absl::Status TakePreserved(std::string& out) { return spool_.Take(out); }
  [[nodiscard]] BackupCounts preserved() const;

 private:
  static constexpr size_t kMaxGapBytes = 64 * kKiB;

  // What one running transaction has copied. Only the serial writer's may be large, and goes
  // straight to the spool.
  struct Copies {
    std::optional<Encoder> encoder;
    ReadBuffer buffer;
    std::string entries;
  };

  // False if the walk has passed the key.
  bool HoldWalkAt(size_t seat, std::string_view key);

  const uint64_t last_version_;
  const uint64_t now_millis_;
  std::array<Copies, kSeats> copies_;
  std::mutex appending_;  // keeps the entries of a parallel writer together
  Spool spool_;

  mutable std::mutex mutex_;
  std::optional<std::string> next_ = "";
  std::map<size_t, std::string> barriers_;  // by seat: the least key that it has copied
  BackupCounts preserved_;
  KeyRanges gaps_;
};

}  // namespace pangolin::kv
