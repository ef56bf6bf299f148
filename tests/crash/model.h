// What a pool may hold after a crash: all that was answered, and of the rest, whole changes only.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "tests/support/raw_pool.h"

namespace pangolin::test {

// The keys of a store, or the objects and anchors of a bare pool under the names given below.
using Contents = RawStore;
// One atomic change. A missing entry is a removal.
using Change = std::map<std::string, std::optional<RawEntry>>;

// A name holds the type too, so that the next object in the same slot has another.
std::string ObjectName(uint64_t offset, uint32_t type);
std::string AnchorName(size_t index);
// Both are zero for an anchor.
uint64_t OffsetIn(const std::string& name);
uint32_t TypeIn(const std::string& name);
inline RawEntry Unversioned(std::string bytes) { return {std::move(bytes), 1, 0}; }

// Cheap to copy.
class Model {
 public:
  // The version of a put that has not been answered. It stands for any that is new.
  static constexpr uint64_t kNewVersion = 0;

  struct Outcome {
    uint64_t whole = 0;  // changes in flight that took effect
    uint64_t absent = 0;
  };

  // The changes take effect in order, so a crash may leave any prefix. Returns a ticket.
  uint64_t Begin(std::vector<Change> changes);
  // The first change left under the ticket is durable, and this is what it came to.
  void Answer(uint64_t ticket, const Change& change);

  // Throws unless `found` is allowed. From then on nothing else is: what has been seen must stay.
  Outcome Settle(Contents found);

  [[nodiscard]] const Contents& answered() const { return *answered_; }
  [[nodiscard]] uint64_t last_version() const { return last_version_; }
  [[nodiscard]] bool any_in_flight() const { return !in_flight_.empty(); }
  // All that may be there.
  [[nodiscard]] std::vector<std::string> Names() const;

  uint64_t now_millis = 1000;

 private:
  struct Flight {
    std::shared_ptr<const std::vector<Change>> changes;
    size_t answered = 0;
    uint64_t version_before = 0;
  };

  // An entry that has expired may be freed at any time, so it counts as absent.
  [[nodiscard]] const RawEntry* Live(const RawEntry* entry) const;
  [[nodiscard]] std::vector<std::string> Differences(const Contents& found) const;
  // `taken` says how many of each flight's open changes to suppose durable.
  [[nodiscard]] bool Explains(const std::vector<size_t>& taken, const Contents& found,
                              const std::vector<std::string>& differences) const;

  std::shared_ptr<Contents> answered_ = std::make_shared<Contents>();  // copied before a change
  std::map<uint64_t, Flight> in_flight_;
  uint64_t last_ticket_ = 0;
  uint64_t last_version_ = 0;
};

}  // namespace pangolin::test
