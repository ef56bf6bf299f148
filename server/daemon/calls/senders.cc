#include "server/daemon/calls/senders.h"

#include <algorithm>
#include <utility>
#include <vector>

#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>

namespace pangolin::server {
namespace {

// A sender is remembered until at least this many others have given up on a call.
constexpr size_t kMaxRecentSenders = 50'000;

}  // namespace

std::optional<Sender> Sender::Parse(absl::string_view header) {
  const std::vector<absl::string_view> words = absl::StrSplit(header, absl::MaxSplits(' ', 2));
  Sender sender;
  if (words.size() == 3 && absl::SimpleAtoi(words[0], &sender.id) &&
      absl::SimpleAtoi(words[1], &sender.epochs.streams) &&
      absl::SimpleAtoi(words[2], &sender.epochs.txns)) {
    return sender;
  }
  return std::nullopt;
}

void Senders::Note(const Sender& sender) {
  const Epochs& given = sender.epochs;
  if (given.streams == 0 && given.txns == 0) return;
  const std::scoped_lock lock(mutex_);
  const Epochs known = Find(sender.id);
  if (given.streams <= known.streams && given.txns <= known.txns) return;
  if (recent_.size() >= kMaxRecentSenders) older_ = std::exchange(recent_, {});
  recent_[sender.id] = {std::max(given.streams, known.streams), std::max(given.txns, known.txns)};
  ++changes_;
}

Epochs Senders::LatestOf(uint64_t id) const {
  const std::scoped_lock lock(mutex_);
  return Find(id);
}

Epochs Senders::Find(uint64_t id) const {
  for (const Table* table : {&recent_, &older_}) {
    if (const auto found = table->find(id); found != table->end()) return found->second;
  }
  return {};
}

}  // namespace pangolin::server
