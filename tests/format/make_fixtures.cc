// Writes the pools that format_test opens, as a power cut left them.
//
//   make_fixtures FOLDER && zstd -19 --rm FOLDER/*.pool
//
// A new format gets new files beside the old ones, which are never written again.
#include <fstream>
#include <iostream>

#include <absl/strings/escaping.h>
#include <pangolin/internal/replica.h>
#include <pangolin/transaction.h>
#include <pangolin/watch.h>

#include "engine/base/status.h"
#include "engine/kv/store_impl.h"
#include "engine/media/disk/disk_media.h"
#include "tests/format/version1.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

// On a file nothing reaches its place before a checkpoint, so replay has all the work to do.
std::unique_ptr<SimulatedMedia> NewPool() {
  PoolLayout layout = PoolLayout::ForSize(kMinPoolBytes);
  layout.zone_chunks = {700, 324};
  layout.seed = 1;
  return NewMedia(layout, SimulatedMedia::Model::kFile);
}

void Run(Store& store, const version1::Write& write) {
  OwnedBatch work;
  work.Add(write.deletes ? Operation::Kind::kDelete : Operation::Kind::kPut, write.key, write.value)
      .ttl_millis = write.ttl_millis;
  work.RunOn(store);
  PGL_CHECK(work.batch.results[0].status.ok());
}

void RunAll(Store& store) {
  const std::vector<version1::Write> writes = version1::StoreWrites();
  size_t left = writes.size();
  for (const version1::Write& write : writes) {
    if (left-- == version1::kWritesInLog) PGL_CHECK(CheckNow(store).ok());
    Run(store, write);
  }
}

uint64_t WrittenTime() { return version1::kWrittenUnixMillis; }

// A grown one has its data in the added zone, and a tail past the end of the pool.
std::unique_ptr<SimulatedMedia> MakeStore(bool grown) {
  const auto media = NewPool();
  const auto store = OpenStore(*media, WrittenTime);
  if (grown) {
    while (EngineOf(store->pool()).heap.ClaimExtent(1)) continue;
    PGL_CHECK(store->pool().Grow(version1::kGrownBytes).ok());
    PGL_CHECK(media->Extend({media->size(), kMiB}).ok() && media->SyncSize().ok());
  }
  RunAll(*store);
  return media->CrashImage(Survival());
}

// Its last writes lie in three epochs: two on loan, and one that began after a first crash.
std::unique_ptr<SimulatedMedia> MakeStoreOnLoan() {
  const std::vector<version1::Write> writes = version1::StoreWrites();
  const auto media = NewPool();
  const auto disk = MakeDiskMedia(*media, kMaxHeldBytes);
  const auto store = OpenStore(*disk, WrittenTime);
  Journal& journal = EngineOf(store->pool()).journal;
  journal.borrower().set_appetite(kMiB);
  for (size_t left = writes.size(); left > 1; --left) {
    while (left == version1::kWritesInLog && !journal.is_on_loan()) {
      PGL_CHECK(journal.Checkpoint().ok());
    }
    if (left == 3) PGL_CHECK(journal.Advance(1, true).ok() && journal.race().under_way);
    Run(*store, writes[writes.size() - left]);
  }
  PGL_CHECK(journal.is_on_loan());

  const auto image = media->CrashImage(Survival());
  const auto next_disk = MakeDiskMedia(*image, kMaxHeldBytes);
  const auto reopened = OpenStore(*next_disk, WrittenTime);
  Run(*reopened, writes.back());
  PGL_CHECK(EngineOf(reopened->pool()).journal.last_checkpoint().epoch_count() == 3);
  return image->CrashImage(Survival());
}

// Prints the position before its first write, which version1.h has.
std::unique_ptr<SimulatedMedia> MakeStoreWithHistory() {
  const auto media = NewPool();
  const auto store =
      Must(Store::Open(OpenPool(*media),
                       {.clock = WrittenTime, .reap_in_background = false, .history_bytes = kMiB}));
  std::cout << absl::BytesToHexString(Must(Must(Watcher::Start(*store))->Next()).position) << "\n";
  RunAll(*store);
  return media->CrashImage(Survival());
}

// A replica that has taken the writes as entries of its cluster's log.
std::unique_ptr<SimulatedMedia> MakeMember() {
  const auto source_media = NewPool();
  const auto source =
      Must(Store::Open(OpenPool(*source_media),
                       {.clock = WrittenTime, .reap_in_background = false, .history_bytes = kMiB}));
  RunAll(*source);
  const Replica log(*source, {});
  std::vector<ShippedEntry> entries;
  const uint32_t own_tag = source->impl().history.feed().tag();
  PGL_CHECK(log.ReadLog({own_tag, 1}, SIZE_MAX, entries).ok());
  for (ShippedEntry& entry : entries) entry.tag = version1::kMemberTag;

  const auto media = NewPool();
  const auto store = OpenStore(*media, WrittenTime);
  Replica replica(*store, {});
  PGL_CHECK(replica.ResizeHistory(kMiB).ok() && replica.Restart({version1::kMemberTag, 1}).ok());
  PGL_CHECK(replica.SaveNote(absl::HexStringToBytes(version1::kBadgeHex)).ok());
  for (const ShippedEntry& entry : entries) PGL_CHECK(replica.Append({&entry, 1}).ok());
  return media->CrashImage(Survival());
}

std::unique_ptr<SimulatedMedia> MakeObjects() {
  const auto media = NewPool();
  const auto pool = OpenPool(*media);
  Transaction transaction(*pool);
  const ObjectId freed = Must(transaction.Allocate(100'000, 0)).id;
  const size_t last = version1::kObjectSizes.size() - 1;
  for (size_t i = 0; i <= last; ++i) {
    const NewObject object = Must(transaction.Allocate(version1::kObjectSizes[i], i));
    if (i < last) CopyTo(object.bytes.data(), AsBytes(version1::Pattern(i, object.bytes.size())));
    transaction.SetAnchor(i, static_cast<uint64_t>(object.id));
  }
  PGL_CHECK(transaction.Commit().ok() && transaction.Free(freed).ok() && transaction.Commit().ok());
  PGL_CHECK(CheckNow(*pool).ok());

  const MutableBytes bytes = Must(transaction.Open(ObjectId{pool->anchor(last)}));
  CopyTo(bytes.data(), AsBytes(version1::Pattern(last, bytes.size())));
  std::unique_ptr<SimulatedMedia> image;
  PGL_CHECK(transaction.Commit([&] { image = media->CrashImage(Survival()); }, [] {}).ok());
  return image;
}

bool Save(const Media& media, const std::string& path) {
  std::string bytes(media.size(), '\0');
  std::ofstream file(path, std::ios::binary);
  return media.Read(0, std::as_writable_bytes(std::span(bytes))) && (file << bytes).flush();
}

}  // namespace
}  // namespace pangolin::test

int main(int argc, char** argv) {
  namespace test = pangolin::test;
  if (argc != 2) {
    std::cerr << "usage: make_fixtures FOLDER\n";
    return 2;
  }
  const std::string prefix = std::string(argv[1]) + "/v" + std::to_string(pangolin::kFormatVersion);
  if (test::Save(*test::MakeStore(false), prefix + "-store.pool") &&
      test::Save(*test::MakeStore(true), prefix + "-grown.pool") &&
      test::Save(*test::MakeStoreOnLoan(), prefix + "-loans.pool") &&
      test::Save(*test::MakeStoreWithHistory(), prefix + "-history.pool") &&
      test::Save(*test::MakeMember(), prefix + "-member.pool") &&
      test::Save(*test::MakeObjects(), prefix + "-objects.pool")) {
    return 0;
  }
  std::cerr << "make_fixtures: cannot write into " << argv[1] << "\n";
  return 1;
}
