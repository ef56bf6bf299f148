#include "client/route/search.h"

#include <algorithm>
#include <utility>

#include <absl/strings/match.h>

#include "client/address.h"

namespace pangolin::client {
namespace {

constexpr std::chrono::milliseconds kFirstRoundPause{10};
constexpr std::chrono::milliseconds kLongestRoundPause{200};
// Longer than a failover. A primary that the others still name is then alive, but out of reach.
constexpr std::chrono::seconds kOutOfReach{5};

}  // namespace

Search::Search(std::vector<std::string> addresses) : addresses_(std::move(addresses)) { Reset(); }

void Search::Reset() {
  began_.reset();
  Resume();
}

void Search::Resume() {
  round_ = {.asked = std::vector<bool>(addresses_.size())};
  pause_ = kFirstRoundPause;
  patient_ = false;
}

Search::Step Search::After(size_t node, const std::optional<std::string>& hint, Deadline now) {
  if (!began_) began_ = now;
  round_.asked[node] = true;
  if (hint) round_.reached_any = true;
  if (hint && !hint->empty()) {
    round_.informant = node;
    if (const std::optional<size_t> named = Find(*hint)) {
      round_.named = named;
      if (!round_.asked[*named]) return {.node = *named, .patient = patient_};
    }
  }
  for (size_t ahead = 1; ahead < addresses_.size(); ++ahead) {
    const size_t next = (node + ahead) % addresses_.size();
    if (!round_.asked[next]) return {.node = next, .patient = patient_};
  }
  return EndRound(node, now);
}

std::optional<size_t> Search::Find(const std::string& hint) const {
  const std::string wanted = GrpcTarget(hint);
  for (size_t node = 0; node < addresses_.size(); ++node) {
    if (absl::EqualsIgnoreCase(GrpcTarget(addresses_[node]), wanted)) return node;
  }
  return std::nullopt;
}

Search::Step Search::EndRound(size_t last, Deadline now) {
  const Round round = std::exchange(round_, {.asked = std::vector<bool>(addresses_.size())});
  patient_ = !round.reached_any;
  const bool relay = round.informant && (!round.named || now - *began_ >= kOutOfReach);
  return {.node = relay ? *round.informant : round.named.value_or((last + 1) % addresses_.size()),
          .direct = !relay,
          .patient = patient_,
          .pause = std::exchange(pause_, std::min(2 * pause_, kLongestRoundPause))};
}

}  // namespace pangolin::client
