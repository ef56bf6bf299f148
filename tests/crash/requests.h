// Requests that a workload makes of a store, and of which it tells the model.
#pragma once

#include <cstdint>
#include <string>

#include "tests/crash/trial.h"
#include "tests/support/store_model.h"

namespace pangolin::test {

// Runs puts and deletes. Returns false if they were refused for want of space, which only an atomic
// batch may be, or with `has_rivals` if they were aborted.
bool Submit(Trial& trial, OwnedBatch& work, bool has_rivals = false);
bool SubmitOne(Trial& trial, Operation::Kind kind, const std::string& key, uint64_t size = 0);

void OpenAccounts(Trial& trial);
void Transfer(Trial& trial, bool has_rivals);
// Throws unless the accounts have what they were opened with.
void RequireSameTotal(const Contents& contents);

}  // namespace pangolin::test
