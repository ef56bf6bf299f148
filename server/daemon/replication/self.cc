#include "server/daemon/replication/self.h"

namespace pangolin::replication {

Self::Self(World& world, peer::Node node, uint64_t run, const peer::Badge& badge, Millis silence)
    : world_(world), node_(std::move(node)), run_(run), silence_(silence), register_(world, badge) {
  // It may have given one just before it stopped.
  GiveLease();
}

void Self::SaveIfDue() {
  const peer::Badge& badge = register_.badge();
  const bool same = badge.cluster() == stored_.cluster() && badge.epoch() == stored_.epoch() &&
                    badge.changes() == stored_.changes();
  // A pool that etcd has not vouched for may be the wrong one, and stays as it is.
  if (same || saving_ || !register_.is_bound() || !register_.config() || Now() < next_save_) return;
  saving_ = true;
  world_.Save(badge, [this, badge](const absl::Status& status) {
    saving_ = false;
    save_error_ = std::string(status.message());
    if (status.ok()) {
      stored_ = badge;
    } else {
      next_save_ = Now() + kSilence;
    }
  });
}

const std::string& Self::trouble() const {
  return facts().trouble.empty() ? save_error_ : facts().trouble;
}

peer::Report Self::Report() const {
  const Facts& facts = world_.facts();
  peer::Report report;
  report.set_run(run_);
  report.set_stored_epoch(stored_.cluster() == register_.badge().cluster() ? stored_epoch() : 0);
  *report.mutable_head() = facts.head;
  report.set_complete(facts.complete);
  report.set_sound(facts.sound);
  report.set_wants_pages(facts.wants_pages);
  report.set_leaving(leaving_);
  report.set_trouble(trouble());
  report.set_pool_bytes(facts.pool_bytes);
  report.set_history_blocks(facts.history_blocks);
  report.set_keys_copied(facts.keys_copied);
  return report;
}

void Self::TakeOver() {
  if (!register_.is_bound() || !IsMember(config(), incarnation())) return;
  if (!facts().complete || leaving_ || !trouble().empty() || !register_.may_propose()) return;
  peer::Config next = config();
  next.set_epoch(next.epoch() + 1);
  next.set_primary(incarnation());
  next.set_primary_run(run_);
  for (peer::Node& node : *next.mutable_nodes()) {
    if (node.incarnation() != incarnation()) continue;
    node.set_name(node_.name());
    node.set_address(node_.address());
  }
  register_.Propose(std::move(next));
}

}  // namespace pangolin::replication
