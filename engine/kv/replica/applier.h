// Carries out what another copy of the store has done, with its versions and expiries.
#pragma once

#include <span>
#include <string_view>

#include <absl/functional/function_ref.h>
#include <pangolin/internal/replica.h>

#include "engine/kv/store_impl.h"

namespace pangolin::kv {

// These need the serial workspace's lock. See the methods of Replica.
absl::Status AppendEntries(Store::Impl& store, std::span<const ShippedEntry> entries);
absl::Status MergePage(Store::Impl& store, const RecordPage& page,
                       std::span<const ShippedEntry> newer);
// It leaves no trace in the history.
absl::Status PutRecord(Store::Impl& store, const ScanEntry& record);

}  // namespace pangolin::kv
