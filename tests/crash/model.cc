#include "tests/crash/model.h"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <string_view>
#include <utility>

#include <absl/strings/str_cat.h>

namespace pangolin::test {
namespace {

const RawEntry* Find(const Contents& contents, const std::string& name) {
  const auto found = contents.find(name);
  return found == contents.end() ? nullptr : &found->second;
}

}  // namespace

std::string ObjectName(uint64_t offset, uint32_t type) { return absl::StrCat(offset, "/", type); }

std::string AnchorName(size_t index) { return absl::StrCat("anchor ", index); }

uint64_t OffsetIn(const std::string& name) { return std::strtoull(name.c_str(), nullptr, 10); }

uint32_t TypeIn(const std::string& name) {
  return OffsetIn(name) == 0 ? 0 : std::stoul(name.substr(name.find('/') + 1));
}

uint64_t Model::Begin(std::vector<Change> changes) {
  in_flight_[++last_ticket_] = {std::make_shared<std::vector<Change>>(std::move(changes)), 0,
                                last_version_};
  return last_ticket_;
}

void Model::Answer(uint64_t ticket, const Change& change) {
  if (answered_.use_count() > 1) answered_ = std::make_shared<Contents>(*answered_);
  for (const auto& [name, entry] : change) {
    if (entry) {
      (*answered_)[name] = *entry;
      last_version_ = std::max(last_version_, entry->version);
    } else {
      answered_->erase(name);
    }
  }
  Flight& flight = in_flight_.at(ticket);
  if (++flight.answered == flight.changes->size()) in_flight_.erase(ticket);
}

std::vector<std::string> Model::Names() const {
  std::vector<std::string> names;
  for (const auto& [name, entry] : *answered_) names.push_back(name);
  for (const auto& [ticket, flight] : in_flight_) {
    for (const Change& change : *flight.changes) {
      for (const auto& [name, entry] : change) names.push_back(name);
    }
  }
  return names;
}

const RawEntry* Model::Live(const RawEntry* entry) const {
  if (entry == nullptr) return nullptr;
  return entry->expire_unix_millis == 0 || entry->expire_unix_millis > now_millis ? entry : nullptr;
}

std::vector<std::string> Model::Differences(const Contents& found) const {
  std::vector<std::string> names;
  auto old = answered_->cbegin();
  auto now = found.begin();
  while (old != answered_->cend() || now != found.end()) {
    const int order = old == answered_->cend() ? 1
                      : now == found.end()     ? -1
                                               : old->first.compare(now->first);
    const std::string& name = order <= 0 ? old->first : now->first;
    const RawEntry* before = order <= 0 ? Live(&(old++)->second) : nullptr;
    const RawEntry* after = order >= 0 ? Live(&(now++)->second) : nullptr;
    if (before && after ? *before != *after : before != after) names.push_back(name);
  }
  return names;
}

bool Model::Explains(const std::vector<size_t>& taken, const Contents& found,
                     const std::vector<std::string>& differences) const {
  std::map<std::string_view, bool> matches;
  auto count = taken.begin();
  for (const auto& [ticket, flight] : in_flight_) {
    for (const Change& change : std::span(*flight.changes).subspan(flight.answered, *count++)) {
      for (const auto& [name, entry] : change) {
        const RawEntry* wanted = Live(entry ? &*entry : nullptr);
        const RawEntry* there = Live(Find(found, name));
        if (wanted == nullptr || there == nullptr) {
          matches[name] = wanted == there;
          continue;
        }
        matches[name] = wanted->value == there->value &&
                        wanted->expire_unix_millis == there->expire_unix_millis &&
                        (wanted->version == kNewVersion ? there->version > flight.version_before
                                                        : there->version == wanted->version);
      }
    }
  }
  return std::ranges::all_of(matches, [](const auto& match) { return match.second; }) &&
         std::ranges::all_of(differences, [&](const auto& name) { return matches.contains(name); });
}

Model::Outcome Model::Settle(Contents found) {
  const std::vector<std::string> differences = Differences(found);
  std::vector<size_t> open;
  open.reserve(in_flight_.size());
  for (const auto& [ticket, flight] : in_flight_) {
    open.push_back(flight.changes->size() - flight.answered);
  }
  // Counts through every choice of prefixes, like an odometer.
  std::vector<size_t> taken(open.size());
  while (!Explains(taken, found, differences)) {
    size_t wheel = 0;
    while (wheel < taken.size() && taken[wheel] == open[wheel]) taken[wheel++] = 0;
    if (wheel == taken.size()) {
      const std::string& name = differences.at(0);
      throw std::runtime_error(absl::StrCat(
          differences.size(), " entries differ from what was answered, and none of the ",
          open.size(), " requests in flight explains it; the first, \"", name.substr(0, 40),
          "\", is ",
          !found.contains(name)       ? "missing"
          : answered_->contains(name) ? "changed"
                                      : "new"));
    }
    ++taken[wheel];
  }
  Outcome outcome;
  for (size_t i = 0; i < open.size(); ++i) {
    outcome.whole += taken[i];
    outcome.absent += open[i] - taken[i];
  }
  for (const auto& [name, entry] : found) last_version_ = std::max(last_version_, entry.version);
  answered_ = std::make_shared<Contents>(std::move(found));
  in_flight_.clear();
  return outcome;
}

}  // namespace pangolin::test
