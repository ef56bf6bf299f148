// Where the index may lack a key that the store should have.
#pragma once

#include <string_view>

#include <absl/status/status.h>

#include "engine/kv/index/key_ranges.h"

namespace pangolin::kv {

// A key that the index does have is served wherever it lies.
struct Doubts {
  [[nodiscard]] bool any() const { return !rebuilding.empty() || !lost.empty(); }

  // OK if a key that the index lacks is really absent.
  [[nodiscard]] absl::Status ConfirmAbsent(std::string_view key) const {
    if (!any()) return absl::OkStatus();
    if (rebuilding.Contains(key)) {
      return absl::DataLossError("this part of the index is damaged, and is being rebuilt");
    }
    if (!lost.Contains(key)) return absl::OkStatus();
    return absl::DataLossError(
        "keys have been lost here whose names are not known, and the loss has not been accepted");
  }

  bool operator==(const Doubts&) const = default;

  // Live records may be waiting for their links. No key may be added: it would have two records,
  // and a delete would bring the older one back.
  KeyRanges rebuilding;
  // The rebuild is for an index that was wrong, and not only damaged.
  bool contradicted = false;
  // These last until the operator accepts the loss.
  KeyRanges lost;
  bool torn = false;  // the objects are not all of one moment
};

}  // namespace pangolin::kv
