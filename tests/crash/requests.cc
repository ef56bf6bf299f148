#include "tests/crash/requests.h"

#include <optional>
#include <vector>

#include <absl/strings/str_cat.h>

namespace pangolin::test {
namespace {

using Kind = Operation::Kind;

constexpr uint64_t kAccounts = 6;
constexpr uint64_t kOpeningBalance = 1000;

std::string Account(uint64_t number) { return absl::StrCat("account", number); }

}  // namespace

bool Submit(Trial& trial, OwnedBatch& work, bool has_rivals) {
  Model& model = trial.model();
  const Batch& batch = work.batch;
  const auto changes = [&](bool answered) {
    std::vector<Change> list(batch.atomic ? 1 : batch.operations.size());
    for (size_t i = 0; i < batch.operations.size(); ++i) {
      const Operation& operation = batch.operations[i];
      std::optional<RawEntry>& entry = list[batch.atomic ? 0 : i][std::string(operation.key)];
      entry.reset();
      if (operation.kind != Kind::kPut) continue;
      entry = {std::string(operation.value),
               answered ? batch.results[i].version : Model::kNewVersion,
               operation.ttl_millis == 0 ? 0 : model.now_millis + operation.ttl_millis};
    }
    return list;
  };
  for (const Operation& operation : batch.operations) {
    const auto old = model.answered().find(std::string(operation.key));
    if (trial.life().known.outage && old != model.answered().end()) {
      trial.life().known.dropped_unread.insert(old->second.version);
    }
  }
  // In an outage one operation may fail and a later one succeed, so each is in flight by itself.
  if (trial.life().known.outage && !batch.atomic) {
    std::vector<uint64_t> tickets;
    for (const Change& change : changes(false)) tickets.push_back(model.Begin({change}));
    work.RunOn(trial.life().store());
    const std::vector<Change> answered = changes(true);
    absl::Status first_error;
    for (size_t i = 0; i < tickets.size(); ++i) {
      if (batch.results[i].status.ok()) model.Answer(tickets[i], answered[i]);
      first_error.Update(batch.results[i].status);
    }
    trial.life().Require(first_error);
    return true;
  }
  const uint64_t ticket = model.Begin(changes(false));
  work.RunOn(trial.life().store());
  const bool lost_race = has_rivals && absl::IsAborted(batch.status);
  if (lost_race || absl::IsResourceExhausted(batch.status)) {
    model.Answer(ticket, {});
    ++trial.world.tally[lost_race ? "races lost" : "puts refused by a full pool"];
    return false;
  }
  trial.life().Require(batch.status);
  size_t next = 0;
  for (const Change& change : changes(true)) {
    trial.life().Require(batch.results[next++].status);
    model.Answer(ticket, change);
  }
  return true;
}

bool SubmitOne(Trial& trial, Kind kind, const std::string& key, uint64_t size) {
  OwnedBatch work;
  work.batch.atomic = true;
  work.Add(kind, key, trial.world.Noise(size));
  return Submit(trial, work);
}

void OpenAccounts(Trial& trial) {
  OwnedBatch opening;
  for (uint64_t i = 0; i < kAccounts; ++i)
    opening.Add(Kind::kPut, Account(i), absl::StrCat(kOpeningBalance));
  Submit(trial, opening);
}

// It goes by what has been answered, so of two that overlap in an account, one is aborted.
void Transfer(Trial& trial, bool has_rivals) {
  World& world = trial.world;
  const uint64_t from = world.Between(0, kAccounts - 1);
  const uint64_t to = (from + world.Between(1, kAccounts - 1)) % kAccounts;
  const auto amount = static_cast<int64_t>(world.Between(1, kOpeningBalance));
  OwnedBatch work;
  work.batch.atomic = true;
  for (const auto& [account, gain] : {std::pair(from, -amount), std::pair(to, amount)}) {
    const RawEntry& entry = trial.model().answered().at(Account(account));
    work.Add(Kind::kPut, Account(account), absl::StrCat(std::stoll(entry.value) + gain))
        .expected_version = entry.version;
  }
  const bool done = Submit(trial, work, has_rivals);
  world.tally["transfers"] += done;
}

void RequireSameTotal(const Contents& contents) {
  int64_t total = 0;
  for (uint64_t i = 0; i < kAccounts; ++i) total += std::stoll(contents.at(Account(i)).value);
  if (total != kAccounts * kOpeningBalance) throw std::runtime_error("the total has changed");
}

}  // namespace pangolin::test
