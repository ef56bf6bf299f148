// What the write path sees of running backups. With none, each call is one test.
#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "engine/kv/read/reader.h"

namespace pangolin::kv {

class Snapshot;

// Needs `writing`. See Snapshot for what the calls mean.
class Snapshots {
 public:
  void Add(Snapshot& snapshot) { all_.push_back(&snapshot); }
  void Remove(Snapshot& snapshot) { std::erase(all_, &snapshot); }

  void Preserve(Reader& reader, std::string_view key, const std::optional<RecordView>& record) {
    if (!all_.empty()) PreserveInEach(reader, key, record);
  }
  void EndTransaction(bool committed) {
    if (!all_.empty()) EndTransactionInEach(committed);
  }

  void NoteDoubts(const Doubts& doubts);

 private:
  void PreserveInEach(Reader& reader, std::string_view key,
                      const std::optional<RecordView>& record);
  void EndTransactionInEach(bool committed);

  std::vector<Snapshot*> all_;
};

}  // namespace pangolin::kv
