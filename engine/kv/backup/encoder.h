// Turns what a store holds into the entries of a backup.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <string>
#include <string_view>

#include <absl/status/statusor.h>

#include "engine/kv/backup/layout.h"
#include "engine/kv/read/reader.h"

namespace pangolin::kv {

// `body` is given in parts.
void AppendEntry(EntryKind kind, std::initializer_list<std::string_view> body, std::string& out);

// Takes a record a piece at a time, so that no value has to be in memory whole. A copy of an
// encoder goes on from the same place.
class Encoder {
 public:
  // Appends the record's first or next entries. In mid-value it must be the same record, which may
  // have moved. A value that turns out to be lost is noted as such, and is no error.
  absl::Status AddSome(Reader& reader, const RecordView& record, ReadBuffer& buffer,
                       std::string& out);
  // These withdraw an unfinished record first.
  void AddLostKey(std::string_view key, std::string& out);
  void AddLostRange(std::string_view first, std::string_view end, std::string& out);
  // Does nothing unless a record is unfinished.
  void Withdraw(std::string& out);

  [[nodiscard]] bool in_value() const { return in_value_; }
  [[nodiscard]] const BackupCounts& counts() const { return counts_; }

 private:
  absl::Status AddHead(const Reader& reader, const RecordView& record, std::string& out);
  absl::Status AddPiece(Reader& reader, const RecordView& record, ReadBuffer& buffer,
                        std::string& out);

  BackupCounts counts_;
  bool in_value_ = false;
  size_t next_piece_ = 0;
  size_t value_offset_ = 0;
};

}  // namespace pangolin::kv
