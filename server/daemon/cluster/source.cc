#include "server/daemon/cluster/source.h"

#include <chrono>
#include <thread>
#include <utility>

#include <absl/strings/str_cat.h>

#include "server/daemon/replication/self.h"

namespace pangolin::server {
namespace {

using peer::Reply;
using replication::ReplyWith;

constexpr size_t kBatchBytes = size_t{2} << 20;

Reply NotKept(const Replica& replica, Tags tags, LogPosition after, const absl::Status& why) {
  const bool is_final = absl::IsNotFound(why) || absl::IsOutOfRange(why);
  Reply reply = ReplyWith(is_final ? Reply::NOT_KEPT : Reply::FAILED,
                          absl::StrCat("the log cannot be read: ", why.message()));
  const auto nearest =
      absl::IsNotFound(why) && after.tag != 0 ? replica.LastUpTo(after) : std::nullopt;
  if (nearest && *nearest != after) *reply.mutable_nearest() = tags.ToMessage(*nearest);
  return reply;
}

absl::Status AddPages(const Replica& replica, std::span<const KeySpan> wanted, peer::Order& order) {
  absl::Status status;
  size_t bytes = 0;
  for (auto span = wanted.begin(); span != wanted.end() && bytes < kCopyPageBytes; ++span) {
    absl::StatusOr<RecordPage> page = replica.ReadPage(*span, kCopyPageBytes, true);
    status.Update(page.status());
    if (!page.ok()) continue;
    MovePage(*std::move(page), *order.add_pages());
    bytes += order.pages().rbegin()->ByteSizeLong();
  }
  return status;
}

}  // namespace

// A page may show any write up to the moment at which it has been read, so the entries must reach
// that far. Pages wait until that is not a long way.
Reply FillOrder(const Replica& replica, Tags tags, std::span<const KeySpan> wanted,
                peer::Order& order) {
  const LogPosition after = tags.Of(order.head());
  const uint64_t head = replica.head().number;
  std::vector<ShippedEntry> entries;
  const auto end = [&] {
    return entries.empty() ? after : LogPosition{entries.back().tag, entries.back().end};
  };
  absl::Status read = replica.ReadLog(after, kBatchBytes, entries);
  Reply reply = ReplyWith(Reply::DONE);
  if (read.ok() && !wanted.empty() && end().number >= head) {
    reply.set_reason(std::string(AddPages(replica, wanted, order).message()));
    const absl::StatusOr<uint64_t> seen = replica.AwaitPublished();
    if (seen.ok()) read = replica.ReadLog(end(), 4 * kBatchBytes, entries);
    if (end().number < seen.value_or(UINT64_MAX)) order.clear_pages();
  }
  if (!read.ok() && entries.empty()) return NotKept(replica, tags, after, read);
  tags.Move(std::move(entries), *order.mutable_entries());
  order.set_last_version(replica.last_version());
  order.set_time_millis(replica.time_millis());
  return reply;
}

Reply AnswerPull(const Replica& replica, Tags tags, const peer::Pull& pull) {
  const LogPosition after = tags.Of(pull.after());
  std::vector<ShippedEntry> entries;
  const absl::Status read = replica.ReadLog(after, kBatchBytes, entries);
  if (!read.ok() && entries.empty()) return NotKept(replica, tags, after, read);
  Reply reply = ReplyWith(Reply::DONE);
  tags.Move(std::move(entries), *reply.mutable_entries());
  return reply;
}

Reply AnswerRead(const Replica& replica, Tags tags, const peer::Read& read) {
  constexpr std::chrono::seconds kPatience{2};
  const auto deadline = std::chrono::steady_clock::now() + kPatience;
  while (replica.head() < tags.Of(read.at())) {
    if (std::chrono::steady_clock::now() > deadline) {
      return ReplyWith(Reply::NOT_NOW, "it is too far behind");
    }
    std::this_thread::sleep_for(std::chrono::microseconds(200));
  }
  absl::StatusOr<RecordPage> page =
      replica.ReadPage(SpanOf(read.range()), 2 * kCopyPageBytes, false);
  if (!page.ok()) return ReplyWith(Reply::FAILED, std::string(page.status().message()));
  Reply reply = ReplyWith(Reply::DONE);
  MovePage(*std::move(page), *reply.mutable_page());
  return reply;
}

}  // namespace pangolin::server
