#include "server/daemon/cluster/tenure.h"

#include <ctime>
#include <utility>

namespace pangolin::server {

replication::Millis BootTime() {
  timespec now{};
  (void)clock_gettime(CLOCK_BOOTTIME, &now);
  return std::chrono::duration_cast<replication::Millis>(std::chrono::seconds(now.tv_sec) +
                                                         std::chrono::nanoseconds(now.tv_nsec));
}

// Without the lease a write would only be left in doubt, where waiting lets it go to a successor.
Tenure::Pass Tenure::Enter(uint32_t& epoch) {
  ++calls_;
  Pass pass(this);
  epoch = epoch_;
  if (epoch != 0 && admits_ && BootTime() < lease_until_.load()) return pass;
  epoch = 0;
  return nullptr;
}

Tenure::Ticket Tenure::Take(uint32_t epoch) {
  const Ticket ticket{epoch, replica_.published(), replica_.expired_millis()};
  if (ticket.expired_millis > floor_millis_) stir_();
  return ticket;
}

// The epoch is read last: Show takes it away before it sets the others for the next one.
Tenure::Verdict Tenure::Judge(const Ticket& ticket) const {
  const bool is_safe = committed_ >= ticket.number && floor_millis_ >= ticket.expired_millis;
  const replication::Millis now = BootTime();
  const bool has_lease = now < lease_until_.load();
  if (epoch_ != ticket.epoch) return Verdict::kNever;
  if (is_safe && has_lease) return Verdict::kYes;
  return has_lease && takes_writes_ ? Verdict::kNotYet : Verdict::kDoubtful;
}

void Tenure::Show(const replication::View& view) {
  const bool is_turn = view.epoch != epoch_;
  if (is_turn) epoch_ = 0;
  lease_until_ = view.lease_until;
  committed_ = view.committed;
  floor_millis_ = view.floor_millis;
  takes_writes_ = view.takes_writes;
  admits_ = view.admits;
  epoch_ = view.epoch;
  Tell(is_turn);
}

Tenure::Route Tenure::route() const {
  const std::scoped_lock lock(mutex_);
  return route_;
}

void Tenure::SetRoute(Route route) {
  std::unique_lock lock(mutex_);
  const bool is_turn = route.address != route_.address || route.channel != route_.channel;
  std::swap(route_, route);
  lock.unlock();
  if (is_turn) Tell(true);
}

std::string Tenure::excuse() const {
  const std::scoped_lock lock(mutex_);
  return excuse_;
}

void Tenure::SetExcuse(std::string excuse) {
  const std::scoped_lock lock(mutex_);
  excuse_ = std::move(excuse);
}

void Tenure::SetListener(std::function<void(bool)> listener) {
  const std::scoped_lock lock(mutex_);
  listener_ = std::move(listener);
}

void Tenure::Tell(bool is_turn) {
  const std::scoped_lock lock(mutex_);
  if (listener_) listener_(is_turn);
}

}  // namespace pangolin::server
