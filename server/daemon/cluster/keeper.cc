#include "server/daemon/cluster/keeper.h"

#include <algorithm>
#include <utility>

#include <spdlog/spdlog.h>

#include "common/units.h"
#include "engine/base/status.h"
#include "server/daemon/replication/self.h"

namespace pangolin::server {
namespace {

using peer::Order;
using peer::Reply;

absl::Status NotPrimary() { return absl::UnavailableError("this node is not the primary"); }

}  // namespace

void WarnIfOfCluster(Store& store) {
  peer::Badge badge;
  if (!badge.ParseFromString(Replica::NoteOf(store).value_or("")) || badge.epoch() == 0) return;
  if (badge.complete()) {
    spdlog::warn("this pool is from a cluster, to which it cannot go back once it is written to");
  } else {
    spdlog::error("this pool is from a cluster, and was still copying: keys may be missing or old");
  }
}

absl::StatusOr<peer::Badge> Keeper::Load() {
  PGL_ASSIGN_OR_RETURN(const std::string note, Replica::NoteOf(store_));
  const uint32_t tag = replica_.head().tag;
  if (note.empty() || !badge_.ParseFromString(note) || tag >= kFirstOwnTag) {
    has_left_cluster_ = badge_.epoch() != 0;
    return badge_ = peer::Badge();
  }
  cluster_ = badge_.cluster();
  complete_ = badge_.complete() && tags().ToMessage(replica_.head()).epoch() != 0;
  badge_.set_complete(complete_);
  if (!complete_) WantAll();
  return badge_;
}

void Keeper::Describe(replication::Facts& facts) const {
  facts.head = cluster_ != 0 ? tags().ToMessage(replica_.head()) : peer::Position();
  facts.floor_millis = replica_.floor_millis();
  facts.history_blocks = replica_.history_blocks();
  facts.key_count = store_.key_count();
  facts.sound = !replica_.has_doubts();
  facts.empty = facts.key_count == 0 && facts.sound && !has_left_cluster_;
  const std::scoped_lock lock(mutex_);
  facts.complete = complete_;
  facts.wants_pages = !complete_ || !wanted_.empty();
  facts.keys_copied = keys_copied_;
}

void Keeper::Want(std::span<const std::string> keys) {
  const std::scoped_lock lock(mutex_);
  for (const std::string& key : keys) wanted_.try_emplace(key, key + '\0');
}

void Keeper::WantAll() {
  const std::scoped_lock lock(mutex_);
  wanted_ = {{"", ""}};
  keys_copied_ = 0;
}

void Keeper::Got(const RecordPage& page) {
  const auto reaches = [](const std::string& end, const std::string& other) {
    return end.empty() || (!other.empty() && other <= end);
  };
  const std::scoped_lock lock(mutex_);
  keys_copied_ += page.records.size();
  const auto span = wanted_.extract(page.span.first);
  if (!span || reaches(page.span.end, span.mapped())) return;
  const auto [rest, is_new] = wanted_.try_emplace(page.span.end, span.mapped());
  if (!is_new && reaches(span.mapped(), rest->second)) rest->second = span.mapped();
}

// By default it has room for the largest value, in a pool that is not tiny. A pool that is nearly
// full keeps what it has, or gets less.
absl::Status Keeper::MakeHistory() {
  constexpr uint64_t kMostBytes = uint64_t{128} << 20;
  if (has_history_) return absl::OkStatus();
  const uint64_t present_bytes = store_.watch_status().history_bytes;
  const Space space = store_.pool().GetStatus().space;
  const uint64_t theirs = primary_history_bytes_;
  const uint64_t most_bytes = theirs != 0 ? std::min(theirs, kMostBytes) : kMostBytes;
  const uint64_t usual_bytes = std::max(
      present_bytes,
      std::min({most_bytes, space.pool_bytes / 3, (space.free_bytes + present_bytes) / 2}));
  const bool is_settled = badge_.epoch() != 0 && present_bytes != 0;
  const uint64_t bytes = history_bytes_ != 0 ? history_bytes_
                         : is_settled        ? present_bytes
                                             : std::max<uint64_t>(usual_bytes, 1);
  PGL_RETURN_IF_ERROR(replica_.ResizeHistory(bytes));
  if (const uint64_t now = store_.watch_status().history_bytes; now != present_bytes) {
    spdlog::info("keeping {} of history", FormatBytes(now));
  }
  has_history_ = true;
  return absl::OkStatus();
}

absl::Status Keeper::Write(const peer::Badge& badge) {
  PGL_RETURN_IF_ERROR(replica_.SaveNote(badge.SerializeAsString()));
  badge_ = badge;
  cluster_ = badge.cluster();
  has_left_cluster_ = false;
  const std::scoped_lock lock(mutex_);
  complete_ = badge.complete();
  return absl::OkStatus();
}

absl::Status Keeper::SetComplete(bool complete) {
  if (badge_.complete() == complete) return absl::OkStatus();
  peer::Badge badge = badge_;
  badge.set_complete(complete);
  return Write(badge);
}

absl::Status Keeper::Found(uint64_t cluster) {
  PGL_ASSIGN_OR_RETURN(const LostKeys lost, store_.ListLostKeys(1));
  if (!lost.keys.empty() || replica_.has_doubts()) {
    return absl::FailedPreconditionError(
        "the pool has lost keys, which no other node could copy. Start it without --etcd, and see "
        "to those that pangolinctl lost lists");
  }
  PGL_RETURN_IF_ERROR(MakeHistory());
  // A badge of the cluster that it has left must not come to life with the new log.
  PGL_RETURN_IF_ERROR(replica_.Restart({}));
  PGL_RETURN_IF_ERROR(replica_.SaveNote(""));
  PGL_RETURN_IF_ERROR(replica_.Restart({Tags(cluster).Of(1), replica_.published() + 1}));
  // Another copy of this pool may have gone on in a cluster.
  if (has_left_cluster_) PGL_RETURN_IF_ERROR(replica_.SkipVersions());
  peer::Badge badge;
  badge.set_cluster(cluster);
  badge.set_complete(true);
  PGL_RETURN_IF_ERROR(Write(badge));
  const std::scoped_lock lock(mutex_);
  wanted_.clear();
  return absl::OkStatus();
}

absl::Status Keeper::Save(peer::Badge badge) {
  if (badge.epoch() != leading_epoch_) {
    replica_.Follow(NotPrimary());
    leading_epoch_ = 0;
  }
  PGL_RETURN_IF_ERROR(MakeHistory());
  const bool is_new = badge.cluster() != badge_.cluster();
  if (is_new) {
    PGL_RETURN_IF_ERROR(replica_.Restart({}));
    WantAll();
  }
  // Shortening the history may have taken the log.
  const bool has_log = replica_.head().tag != 0;
  if (!has_log && badge_.complete()) WantAll();
  badge.set_complete(has_log && badge_.complete());
  return Write(badge);
}

absl::Status Keeper::Lead(uint32_t epoch) {
  PGL_RETURN_IF_ERROR(replica_.Lead(tags().Of(epoch)));
  leading_epoch_ = epoch;
  const std::scoped_lock lock(mutex_);
  wanted_.clear();  // a primary fetches its lost keys itself
  return absl::OkStatus();
}

absl::Status Keeper::Refill(absl::FunctionRef<bool()> go_on) {
  if (!replica_.has_nameless_loss()) return absl::OkStatus();  // the index is being rebuilt
  spdlog::warn("keys have been lost whose names are not known, so all are fetched again");
  WantAll();
  PGL_RETURN_IF_ERROR(SetComplete(false));
  return store_.AcceptLoss(go_on);
}

absl::Status Keeper::Append(Order& order) {
  const std::vector<ShippedEntry> entries = tags().Take(*order.mutable_entries());
  if (std::ranges::any_of(entries, [](const auto& entry) { return entry.changes.empty(); })) {
    WantAll();
    PGL_RETURN_IF_ERROR(SetComplete(false));
  }
  PGL_RETURN_IF_ERROR(replica_.RaiseFloor(order.floor_millis()));
  PGL_RETURN_IF_ERROR(replica_.Append(entries));
  for (peer::Page& message : *order.mutable_pages()) {
    const RecordPage page = TakePage(message);
    PGL_RETURN_IF_ERROR(replica_.Merge(page, entries));
    Got(page);
  }
  if (order.with_versions()) PGL_RETURN_IF_ERROR(replica_.RaiseVersion(order.last_version()));
  std::unique_lock lock(mutex_);
  // The keys that were deleted before its log began have had versions too.
  if (complete_ || !wanted_.empty() || !order.with_versions()) return absl::OkStatus();
  lock.unlock();
  return SetComplete(true);
}

// Keys that the cluster has long deleted may take the room of those that come before them. None of
// these is of use: each is either fetched again, or would be deleted by a later page.
absl::Status Keeper::DropWanted() {
  std::unique_lock lock(mutex_);
  const auto wanted = wanted_;
  lock.unlock();
  for (const auto& [first, end] : wanted) PGL_RETURN_IF_ERROR(replica_.Merge({{first, end}}, {}));
  return absl::OkStatus();
}

absl::Status Keeper::Rewind(LogPosition limit) {
  PGL_RETURN_IF_ERROR(SetComplete(false));
  const absl::StatusOr<std::vector<std::string>> keys = replica_.Rewind(limit);
  if (!keys.ok()) {
    WantAll();
    return keys.status();
  }
  spdlog::info("dropped writes that were never answered, and fetches their {} keys", keys->size());
  Want(*keys);
  return absl::OkStatus();
}

Reply Keeper::CarryOut(Order& order) {
  constexpr int kMostSpans = 256;
  absl::Status status;
  if (order.kind() == Order::APPEND) {
    status = Append(order);
    if (absl::IsResourceExhausted(status) && !badge_.complete()) DropWanted().IgnoreError();
  } else if (order.kind() == Order::REWIND) {
    status = Rewind(tags().Of(order.target()));
    if (absl::IsOutOfRange(status)) return replication::ReplyWith(Reply::NOT_KEPT);
  } else {
    spdlog::info("copying every key from the primary");
    WantAll();
    status = SetComplete(false);
    if (status.ok()) status = replica_.Restart(tags().Of(order.target()));
  }
  if (!status.ok()) return replication::ReplyWith(Reply::FAILED, std::string(status.message()));
  Reply reply = replication::ReplyWith(Reply::DONE);
  const std::scoped_lock lock(mutex_);
  for (const auto& [first, end] : wanted_) {
    if (reply.wanted_size() == kMostSpans) break;
    SetRange({first, end}, *reply.add_wanted());
  }
  return reply;
}

}  // namespace pangolin::server
