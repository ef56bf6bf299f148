#include "server/daemon/cluster/comparer.h"

#include <algorithm>
#include <thread>
#include <tuple>
#include <utility>

#include <absl/strings/escaping.h>
#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "server/daemon/cluster/source.h"
#include "server/daemon/cluster/status.h"

namespace pangolin::server {
namespace {

using peer::Reply;

// Empty if the two are the same.
std::string Difference(const RecordPage& ours, const RecordPage& theirs) {
  const auto fields = [](const ScanEntry& entry) {
    return std::tie(entry.key, entry.version, entry.expire_unix_millis, entry.value);
  };
  const auto [one, other] = std::ranges::mismatch(ours.records, theirs.records, {}, fields, fields);
  const bool has_one = one != ours.records.end();
  const bool has_other = other != theirs.records.end();
  if (!has_one && !has_other && ours.span.end == theirs.span.end) return "";
  const std::string& key = has_one && (!has_other || one->key <= other->key) ? one->key
                           : has_other                                       ? other->key
                                                                             : theirs.span.end;
  constexpr size_t kShownBytes = 100;
  return absl::StrCat("at the key \"", absl::CHexEscape(key.substr(0, kShownBytes)), "\"");
}

}  // namespace

std::vector<Comparer::Member> Comparer::Members() {
  std::vector<Member> members;
  node_.With([&](const Node::Machine& machine) {
    if (machine.primary() == nullptr || machine.primary()->view().epoch == 0) return;
    for (const replication::Roster::Seat& seat : machine.primary()->roster().seats()) {
      if (seat.is_member) members.push_back({seat.link->node(), machine.primary()->epoch()});
    }
  });
  return members;
}

absl::StatusOr<RecordPage> Comparer::Read(const Member& member, const KeySpan& span,
                                          LogPosition head, bool exactly) {
  constexpr std::chrono::milliseconds kPatience{10'000};
  peer::Request request;
  peer::Read& read = *request.mutable_read();
  read.set_epoch(member.epoch);
  read.set_to(member.node.incarnation());
  *read.mutable_at() = node_.keeper().tags().ToMessage(head);
  SetRange(span, *read.mutable_range());
  Reply reply =
      Exchange(dialer_, member.node.address(), Dialer::Use::kData, kPatience).Call(request);
  if (reply.outcome() == Reply::FAILED) return absl::DataLossError(reply.reason());
  const peer::Report& report = reply.report();
  if (reply.outcome() != Reply::DONE || report.stored_epoch() != member.epoch ||
      !report.complete() || (exactly && report.head() != read.at())) {
    return absl::UnavailableError(absl::StrCat("node ", member.node.name(),
                                               " does not give its keys",
                                               reply.reason().empty() ? "" : ": ", reply.reason()));
  }
  return TakePage(*reply.mutable_page());
}

absl::StatusOr<RecordPage> Comparer::Fetch(const KeySpan& span, LogPosition head) {
  absl::Status failure = absl::DataLossError("no other node has the key");
  for (const Member& member : Members()) {
    absl::StatusOr<RecordPage> page = Read(member, span, head, true);
    if (page.ok()) {
      keys_fetched_ += page->records.size();
      return page;
    }
    if (!absl::IsDataLoss(page.status())) failure = page.status();
  }
  return failure;
}

// The two pages are of different moments, so a difference counts only if it is there with the
// writers stopped.
absl::StatusOr<std::string> Comparer::CompareSome(const Member& member, KeySpan& rest,
                                                  uint64_t& keys) {
  Replica& replica = node_.replica();
  absl::StatusOr<RecordPage> ours;
  const auto compare = [&](LogPosition head, bool is_paused) -> absl::StatusOr<std::string> {
    ours = replica.ReadPage(rest, kCopyPageBytes, !is_paused);
    PGL_RETURN_IF_ERROR(ours.status());
    const absl::StatusOr<RecordPage> theirs = Read(member, ours->span, head, is_paused);
    if (absl::IsDataLoss(theirs.status())) {
      return absl::StrCat("where it cannot read a key (", theirs.status().message(), ")");
    }
    PGL_RETURN_IF_ERROR(theirs.status());
    return Difference(*ours, *theirs);
  };
  absl::StatusOr<std::string> difference = compare(replica.head(), false);
  if (difference.ok() && !difference->empty()) {
    const auto began = std::chrono::steady_clock::now();
    replica.WhilePaused([&](LogPosition head) { difference = compare(head, true); });
    std::this_thread::sleep_for(std::chrono::steady_clock::now() - began);
  }
  PGL_RETURN_IF_ERROR(difference.status());
  keys += ours->records.size();
  rest.first = ours->span.end;
  return difference;
}

absl::Status Comparer::Verify(v1::ClusterStatus& status, absl::FunctionRef<absl::Status()> go_on) {
  const std::vector<Member> members = Members();
  if (members.empty()) return absl::FailedPreconditionError("there is no second node to compare");
  uint64_t keys = 0;
  for (const Member& member : members) {
    KeySpan rest;
    keys = 0;
    std::string first_difference;
    do {
      PGL_RETURN_IF_ERROR(go_on());
      PGL_ASSIGN_OR_RETURN(std::string difference, CompareSome(member, rest, keys));
      if (first_difference.empty()) first_difference = std::move(difference);
    } while (!rest.first.empty());
    if (first_difference.empty()) continue;
    AddProblem(
        status,
        absl::StrCat(member.node.name(), " differs from the primary, first ", first_difference),
        "run pangolinctl scrub on both, and verify again. If it still differs, give it a new "
        "pool");
  }
  status.set_keys_verified(keys);
  return absl::OkStatus();
}

}  // namespace pangolin::server
