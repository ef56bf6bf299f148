// Between the store's log and pages and those of peer.proto. What is large is moved.
#pragma once

#include <cstdint>
#include <vector>

#include <pangolin/internal/replica.h>

#include "internal/peer.pb.h"

namespace pangolin::server {

using EntryMessages = google::protobuf::RepeatedPtrField<peer::Entry>;

// A cluster's tags are its epochs plus a number that comes from its id. So a watch's position from
// another cluster is not taken for one of this.
class Tags {
 public:
  explicit Tags(uint64_t cluster) : salt_(cluster % (kFirstOwnTag / 2)) {}

  [[nodiscard]] uint32_t Of(uint32_t epoch) const { return epoch == 0 ? 0 : salt_ + epoch; }
  [[nodiscard]] LogPosition Of(const peer::Position& position) const {
    return {Of(position.epoch()), position.number()};
  }
  // Epoch 0 unless it is one of this cluster.
  [[nodiscard]] peer::Position ToMessage(LogPosition position) const;

  void Move(std::vector<ShippedEntry> entries, EntryMessages& to) const;
  [[nodiscard]] std::vector<ShippedEntry> Take(EntryMessages& messages) const;

 private:
  uint32_t salt_;
};

inline KeySpan SpanOf(const peer::Range& range) { return {range.first(), range.end()}; }
void SetRange(const KeySpan& span, peer::Range& range);
void MovePage(RecordPage page, peer::Page& to);
RecordPage TakePage(peer::Page& message);

}  // namespace pangolin::server
