#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include <absl/strings/str_cat.h>
#include <pangolin/transaction.h>

#include "tests/crash/trial.h"

namespace pangolin::test {

// One transaction, and the same change for the model. A lane owns the objects whose type leaves its
// number when divided by `lanes`.
class Edits {
 public:
  explicit Edits(Trial& trial, uint32_t lane = 0, uint32_t lanes = 1)
      : life_(trial.life()),
        world_(trial.world),
        transaction_(life_.pool()),
        lane_(lane),
        lanes_(lanes) {
    for (const auto& [name, entry] : life_.known.model.answered()) {
      if (OffsetIn(name) != 0 && TypeIn(name) % lanes == lane) untouched.push_back(name);
    }
    std::ranges::shuffle(untouched, world_.random);
  }

  // Returns kNull if the pool is full.
  ObjectId Allocate(uint64_t size) {
    const uint32_t type = world_.Between(1, 1 << 28) * lanes_ + lane_;
    const absl::StatusOr<NewObject> object = transaction_.Allocate(size, type);
    if (absl::IsResourceExhausted(object.status())) return ObjectId::kNull;
    const std::string bytes = world_.Noise(size);
    CopyTo(life_.Require(object).bytes.data(), AsBytes(bytes));
    change_[ObjectName(static_cast<uint64_t>(object->id), type)] = Unversioned(bytes);
    return object->id;
  }

  // These take the last of the untouched objects.
  ObjectId Free() {
    const std::string name = Next();
    life_.Require(transaction_.Free(ObjectId{OffsetIn(name)}));
    change_[name] = std::nullopt;
    return ObjectId{OffsetIn(name)};
  }
  void Patch(uint64_t length) {
    const std::string name = Next();
    std::string bytes = life_.known.model.answered().at(name).value;
    const std::string patch = world_.Noise(std::min(length, bytes.size()));
    const uint64_t at = world_.Between(0, bytes.size() - patch.size());
    CopyTo(life_.Require(transaction_.AddRange(ObjectId{OffsetIn(name)}, at, patch.size())).data(),
           AsBytes(patch));
    change_[name] = Unversioned(bytes.replace(at, patch.size(), patch));
  }

  // A few changes of each kind, which keep the lane at about `objects`.
  void Mix(std::initializer_list<uint64_t> sizes, uint64_t objects) {
    for (uint64_t left = world_.Between(1, 3); left > 0; --left) {
      if (untouched.size() <= world_.Between(0, objects)) {
        allocated.push_back(Allocate(world_.AnyOf(sizes) - world_.Between(0, 7)));
      } else if (world_.OneIn(2)) {
        freed.push_back(Free());
      } else {
        Patch(world_.Between(1, std::max(sizes)));
      }
    }
    if (!world_.OneIn(3)) return;
    const uint64_t value = world_.random() | 1;
    transaction_.SetAnchor(lane_, value);
    change_[AnchorName(lane_)] = Unversioned(absl::StrCat(value));
  }

  // Returns false if there was no room for the log's overflow.
  bool Commit() {
    Model& model = life_.known.model;
    if (model.any_in_flight()) ++world_.tally["commits begun beside another"];
    const uint64_t ticket = model.Begin({change_});
    const absl::Status status = transaction_.Commit();
    if (!absl::IsResourceExhausted(status)) life_.Require(status);
    model.Answer(ticket, status.ok() ? change_ : Change());
    return status.ok();
  }

  std::vector<std::string> untouched;
  std::vector<ObjectId> allocated;  // by Mix
  std::vector<ObjectId> freed;

 private:
  std::string Next() {
    std::string name = std::move(untouched.back());
    untouched.pop_back();
    return name;
  }

  Life& life_;
  World& world_;
  Transaction transaction_;
  const uint32_t lane_;
  const uint32_t lanes_;
  Change change_;
};

}  // namespace pangolin::test
