#include "server/daemon/cluster/messages.h"

#include <utility>

namespace pangolin::server {

peer::Position Tags::ToMessage(LogPosition position) const {
  peer::Position message;
  if (position.tag <= salt_ || position.tag >= kFirstOwnTag) return message;
  message.set_epoch(position.tag - salt_);
  message.set_number(position.number);
  return message;
}

void Tags::Move(std::vector<ShippedEntry> entries, EntryMessages& to) const {
  for (ShippedEntry& entry : entries) {
    peer::Entry& message = *to.Add();
    message.set_epoch(entry.tag - salt_);
    message.set_first(entry.first);
    message.set_end(entry.end);
    message.set_changes(std::move(entry.changes));
    for (std::string& value : entry.values) message.add_values(std::move(value));
  }
}

std::vector<ShippedEntry> Tags::Take(EntryMessages& messages) const {
  std::vector<ShippedEntry> entries;
  entries.reserve(messages.size());
  for (peer::Entry& message : messages) {
    ShippedEntry& entry =
        entries.emplace_back(ShippedEntry{Of(message.epoch()), message.first(), message.end(),
                                          std::move(*message.mutable_changes())});
    for (std::string& value : *message.mutable_values()) entry.values.push_back(std::move(value));
  }
  return entries;
}

void SetRange(const KeySpan& span, peer::Range& range) {
  range.set_first(span.first);
  range.set_end(span.end);
}

void MovePage(RecordPage page, peer::Page& to) {
  SetRange(page.span, *to.mutable_range());
  for (ScanEntry& entry : page.records) {
    peer::Record& record = *to.add_records();
    record.set_key(std::move(entry.key));
    record.set_value(std::move(entry.value));
    record.set_version(entry.version);
    record.set_expire_millis(entry.expire_unix_millis);
  }
}

RecordPage TakePage(peer::Page& message) {
  RecordPage page{SpanOf(message.range())};
  for (peer::Record& record : *message.mutable_records()) {
    page.records.push_back({std::move(*record.mutable_key()), std::move(*record.mutable_value()),
                            record.version(), record.expire_millis()});
  }
  return page;
}

}  // namespace pangolin::server
