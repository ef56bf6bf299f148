#include "tests/replication/service.h"

namespace pangolin::replication {

using Kind = Operation::Kind;

void Service::Show(const View& view, const World::Value& config) {
  if (view.epoch != view_.epoch) {
    stage_.time.Trace(NameOf(host_), "serves epoch", view.epoch);
    Abandon();
    if (view.epoch != 0) config_ = *config;
  }
  view_ = view;
}

void Service::Abandon() {
  for (const Judge::Call& call : waiting_) {
    stage_.tally.Note(Seen::kPassedOnInDoubt, call.wrote && call.was_passed_on);
    stage_.tally.Note(Seen::kUnreplicatedRead,
                      !call.wrote && call.saw->position.number() > view_.committed);
  }
  waiting_.clear();
}

void Service::Lead(uint32_t epoch) {
  led_epoch_ = epoch;
  // Less far than a real store, which would hide a copy whose count had fallen behind.
  pool_.last_version += 2;
  const peer::Position after = pool_.end();
  if (!stage_.lead_makes_entry || after.number() >= view_.keep_from + view_.window_blocks) return;
  const Commit commit{.epoch = epoch, .first = after.number(), .end = after.number() + 1};
  stage_.judge.OnCommit(pool_.badge.cluster(), after, commit);
  pool_.Write(commit);
  pool_.unsettled = 0;
}

void Service::EndWritesBut(uint32_t epoch) {
  if (epoch == led_epoch_) return;
  led_epoch_ = 0;
  pool_.unsettled = 0;
}

bool Service::Admits(const Operation& operation) const {
  return view_.epoch != 0 && view_.admits && (operation.kind == Kind::kGet || view_.takes_writes);
}

bool Service::Write(KeySet keys, const Item& item) {
  if (led_epoch_ != view_.epoch || pool_.is_full || !pool_.trouble.empty()) return false;
  const peer::Position after = pool_.end();
  const uint64_t first = after.number() + stage_.time.OneOf({0, 0, 0, 1});
  const Commit commit{view_.epoch, keys, first, first + stage_.time.Between(1, 3), item};
  // The client will try again.
  if (commit.end > view_.keep_from + view_.window_blocks) return false;
  stage_.time.Trace(NameOf(host_), "writes", commit.position(), "keys", keys, "value", item.value);
  stage_.judge.OnCommit(pool_.badge.cluster(), after, commit);
  pool_.Write(commit);
  stage_.judge.CheckHistoryKept();
  return true;
}

bool Service::Execute(const Operation& operation, uint32_t epoch, uint64_t time_millis) {
  if (epoch != view_.epoch || Has(pool_.lost, operation.key)) return false;
  Judge::Call call{.was_passed_on = operation.was_passed_on};
  call.item = pool_.items[operation.key];
  call.found_expired = call.item.expire_millis != 0 && call.item.expire_millis <= time_millis;
  if (call.found_expired) expired_millis_ = std::max(expired_millis_, call.item.expire_millis);
  const bool is_there = call.item.value != 0 && !call.found_expired;
  call.wrote = operation.kind == Kind::kPut || (operation.kind == Kind::kDelete && is_there) ||
               (operation.kind == Kind::kPutIfAbsent && !is_there);
  if (call.wrote) {
    call.found_expired = false;
    call.item = {.version = pool_.last_version + 1};
    if (operation.kind != Kind::kDelete) call.item.value = ++stage_.last_value;
    if (operation.ttl_millis != 0) call.item.expire_millis = time_millis + operation.ttl_millis;
    if (!Write(1 << operation.key | operation.other_keys, call.item)) return false;
  }
  call.expired_millis = expired_millis_;
  stage_.judge.OnExecuted(pool_, config_, call);
  waiting_.push_back(call);
  return call.wrote;
}

bool Service::Release(Millis now) {
  if (now >= view_.lease_until) return false;
  bool wrote = false;
  std::erase_if(waiting_, [&](const Judge::Call& call) {
    if (call.saw->position.number() > view_.committed) return false;
    if (call.expired_millis > view_.floor_millis) return false;
    stage_.time.Trace(NameOf(host_), call.wrote ? "answers a write at" : "answers a read at",
                      call.saw->position, "value", call.item.value);
    stage_.judge.OnAnswer(call);
    wrote |= call.wrote;
    return true;
  });
  return wrote;
}

}  // namespace pangolin::replication
