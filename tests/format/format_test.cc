// Pools that an earlier version wrote must open whole.
#include <filesystem>

#include <absl/strings/escaping.h>
#include <pangolin/internal/replica.h>
#include <pangolin/watch.h>

#include "tests/format/version1.h"
#include "tests/support/small_pool.h"
#include "tests/support/store_model.h"

namespace pangolin::test {
namespace {

class FormatTest : public testing::TestWithParam<std::string> {
 protected:
  std::unique_ptr<Pool> OpenCopyOf(const std::string& name) {
    std::filesystem::copy_file(std::filesystem::path(PANGOLIN_FIXTURES) / name, folder_.File(name));
    return Must(Pool::Open(folder_.File(name)));
  }

  static void ExpectNoFaults(Pool& pool) {
    EXPECT_EQ(ScrubAll(pool).unrepairable, 0);
    EXPECT_EQ(pool.GetStatus().faults.repaired, 0);
    EXPECT_EQ(pool.GetStatus().health, Health::kOk);
  }

  const ScratchFolder folder_;
};

class StoreFormatTest : public FormatTest {};
class ObjectFormatTest : public FormatTest {};

INSTANTIATE_TEST_SUITE_P(Pools, StoreFormatTest,
                         testing::Values("v1-store", "v1-grown", "v2-store", "v2-grown", "v2-loans",
                                         "v2-history"));
INSTANTIATE_TEST_SUITE_P(Pools, ObjectFormatTest, testing::Values("v1-objects", "v2-objects"));

TEST_P(StoreFormatTest, OpensWholeAndTakesWrites) {
  RawStore expected;
  uint64_t version = 0;
  for (const version1::Write& write : version1::StoreWrites()) {
    expected.erase(write.key);
    if (write.deletes) continue;
    expected[write.key] = {
        write.value, ++version,
        write.ttl_millis == 0 ? 0 : version1::kWrittenUnixMillis + write.ttl_millis};
  }
  uint64_t now = version1::kWrittenUnixMillis;
  const auto store = Must(Store::Open(OpenCopyOf(GetParam() + ".pool"),
                                      {.clock = [&] { return now; }, .reap_in_background = false}));
  EXPECT_GE(store->pool().GetStatus().recovery.transactions_replayed, version1::kWritesInLog);
  EXPECT_EQ(store->pool().GetStatus().space.pool_bytes,
            GetParam().ends_with("grown") ? version1::kGrownBytes : kMinPoolBytes);
  EXPECT_TRUE(Must(ReadAll(*store)) == expected);
  EXPECT_TRUE(Must(CheckNow(*store)) == expected);
  ExpectNoFaults(store->pool());

  now += 2000;
  EXPECT_EQ(Must(store->ReapExpired()), 2);
  EXPECT_GT(Must(store->Put("in pieces", "new")), version);
  EXPECT_EQ(Must(CheckNow(*store)).size(), expected.size() - 2);
}

TEST_F(FormatTest, AWatchResumesInTheHistory) {
  const auto store =
      Must(Store::Open(OpenCopyOf("v2-history.pool"), {.reap_in_background = false}));
  const auto watcher = Must(Watcher::Start(
      *store, {.resume_after = absl::HexStringToBytes(version1::kFirstPositionHex)}));
  const WatchPage page = Must(watcher->Next());
  const std::vector<version1::Write> writes = version1::StoreWrites();
  ASSERT_EQ(page.changes.size(), writes.size());
  uint64_t version = 0;
  for (size_t i = 0; i < writes.size(); ++i) {
    const auto& [kind, entry] = page.changes[i];
    EXPECT_EQ(kind, writes[i].deletes ? Change::Kind::kDelete : Change::Kind::kPut);
    EXPECT_TRUE(entry.key == writes[i].key && entry.value == writes[i].value) << i;
    EXPECT_EQ(entry.version, writes[i].deletes ? 0 : ++version);
    EXPECT_EQ(entry.expire_unix_millis,
              writes[i].ttl_millis == 0 ? 0 : version1::kWrittenUnixMillis + writes[i].ttl_millis);
  }
}

TEST_F(FormatTest, AMemberKeepsItsBadgeAndItsLog) {
  const StoreOptions options{.clock = [] { return version1::kWrittenUnixMillis; },
                             .reap_in_background = false};
  const RawStore expected =
      Must(ReadAll(*Must(Store::Open(OpenCopyOf("v2-history.pool"), options))));
  const auto store = Must(Store::Open(OpenCopyOf("v2-member.pool"), options));
  EXPECT_TRUE(Must(CheckNow(*store)) == expected);
  const Replica replica(*store, {});
  EXPECT_EQ(absl::BytesToHexString(Must(Replica::NoteOf(*store))), version1::kBadgeHex);
  std::vector<ShippedEntry> entries;
  ASSERT_OK(replica.ReadLog({version1::kMemberTag, 1}, SIZE_MAX, entries));
  ASSERT_EQ(entries.size(), version1::StoreWrites().size());
  EXPECT_EQ(replica.head(), (LogPosition{version1::kMemberTag, entries.back().end}));
}

TEST_P(ObjectFormatTest, OpensWhole) {
  const auto pool = OpenCopyOf(GetParam() + ".pool");
  EXPECT_EQ(pool->GetStatus().recovery.transactions_replayed, 1);
  ReadBuffer buffer;
  for (size_t i = 0; i < version1::kObjectSizes.size(); ++i) {
    const ObjectView object = Must(pool->Read(ObjectId{pool->anchor(i)}, buffer));
    EXPECT_EQ(object.type, i);
    EXPECT_TRUE(AsText(object.bytes) == version1::Pattern(i, version1::kObjectSizes[i])) << i;
  }
  EXPECT_EQ(Must(CheckNow(*pool)).objects.size(), version1::kObjectSizes.size());
  ExpectNoFaults(*pool);
}

}  // namespace
}  // namespace pangolin::test
