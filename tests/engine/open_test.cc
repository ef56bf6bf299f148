// Creating and opening pools, and the scrubber's life beside them.
#include <fstream>
#include <thread>

#include <gmock/gmock.h>
#include <pangolin/transaction.h>

#include "engine/redundancy/checksum.h"
#include "tests/support/damage.h"

namespace pangolin::test {
namespace {

using std::chrono::milliseconds;
using testing::HasSubstr;

class OpenTest : public testing::Test {
 protected:
  [[nodiscard]] std::string Contents() const {
    std::string all(std::filesystem::file_size(path_), '\0');
    std::ifstream(path_, std::ios::binary).read(all.data(), std::ssize(all));
    return all;
  }

  void WriteAt(uint64_t offset, Bytes bytes) const {
    std::fstream file(path_, std::ios::in | std::ios::out | std::ios::binary);
    file.seekp(static_cast<std::streamoff>(offset)) << AsText(bytes);
  }

  void ExpectRefusedUntouched(const std::string& cause) const {
    const std::string before = Contents();
    const absl::Status status = Pool::Open(path_).status();
    EXPECT_CODE(status, kFailedPrecondition);
    EXPECT_THAT(status.ToString(), testing::AllOf(HasSubstr(cause), HasSubstr(path_)));
    EXPECT_CODE(Pool::Create(path_, kMinPoolBytes), kAlreadyExists);
    EXPECT_TRUE(Contents() == before);
  }

  const ScratchFolder folder_{"/dev/shm"};
  const std::string path_ = folder_.File("pool");
};

TEST_F(OpenTest, SomebodyElsesFileIsRefused) {
  for (const std::string& bytes :
       {std::string(), std::string("text"), std::string(3 * kMiB, '\0')}) {
    std::ofstream(path_, std::ios::binary) << bytes;
    ExpectRefusedUntouched("not a Pangolin pool");
  }
}

TEST_F(OpenTest, ATruncatedPoolIsRefused) {
  ASSERT_OK(Pool::Create(path_, kMinPoolBytes + 999));
  for (const uint64_t size : {kMinPoolBytes + 998, 5 * kMiB, kPageBytes}) {
    std::filesystem::resize_file(path_, size);
    ExpectRefusedUntouched("truncated");
  }
}

TEST_F(OpenTest, ANewerFormatIsRefused) {
  const Superblock original = EngineOf(*Must(Pool::Create(path_, kMinPoolBytes))).volume.superblock;
  for (const bool by_version : {true, false}) {
    Superblock block = original;
    by_version ? ++block.format_version : block.required_features |= uint64_t{1} << 40;
    block.checksum = SuperblockChecksum(block);
    WriteAt(0, BytesOf(block));
    ExpectRefusedUntouched("newer release");
  }
}

TEST_F(OpenTest, APoolInUseIsRefused) {
  const auto pool = Must(Pool::Create(path_, kMinPoolBytes));
  ExpectRefusedUntouched("in use");
}

TEST_F(OpenTest, AFailedCreateLeavesNoFile) {
  EXPECT_CODE(Pool::Create(path_, kMinPoolBytes - 1), kInvalidArgument);
  EXPECT_CODE(Pool::Create(path_, ~uint64_t{0}), kInvalidArgument);
  EXPECT_CODE(Pool::Create(path_, 14 * 1024 * kGiB), kResourceExhausted);
  EXPECT_CODE(Pool::Open(path_), kNotFound);
  EXPECT_TRUE(std::filesystem::is_empty(folder_.path()));
}

TEST_F(OpenTest, ALibrarysPoolIsNotTakenForAStore) {
  auto pool = Must(Pool::Create(path_, kMinPoolBytes));
  {
    Transaction transaction(*pool);
    transaction.SetRoot(Must(transaction.Allocate(10, 1)).id);
    ASSERT_OK(transaction.Commit());
  }
  EXPECT_CODE(Store::Open(std::move(pool)), kFailedPrecondition);
}

TEST_F(OpenTest, ADryRunRepairsWithoutChangingTheFile) {
  {
    const auto store = Must(Store::Open(Must(Pool::Create(path_, kMinPoolBytes))));
    ASSERT_OK(store->Put("key", "value"));
    ASSERT_OK(store->InjectFault({FaultKind::kScribble, "key"}));
  }
  WriteAt(0, Page{});
  const std::string before = Contents();
  {
    const auto store = Must(Store::Open(Must(Pool::Open(path_, {.dry_run = true}))));
    EXPECT_EQ(Must(store->Get("key")), "value");
    EXPECT_EQ(store->pool().GetStatus().faults.repaired, 2);
  }
  EXPECT_TRUE(Contents() == before);
}

TEST_F(OpenTest, AFileCutShortWhileOpenIsNotAMediaError) {
  const auto store = Must(Store::Open(Must(Pool::Create(path_, kMinPoolBytes))));
  ASSERT_OK(store->Put("key", "value"));
  ASSERT_OK(CheckNow(*store));  // until a checkpoint, the value is served from memory
  std::filesystem::resize_file(path_, kMiB);
  EXPECT_CODE(store->Get("key"), kUnavailable);
  const PoolStatus status = store->pool().GetStatus();
  EXPECT_EQ(status.health, Health::kReadOnly);
  EXPECT_THAT(status.health_detail, HasSubstr("truncated"));
  EXPECT_EQ(status.faults.media_errors, 0);
}

class ScrubberTest : public testing::Test {
 protected:
  static bool Eventually(const std::function<bool()>& holds) {
    for (int waits = 0; waits < 30'000 && !holds(); ++waits)
      std::this_thread::sleep_for(milliseconds(1));
    return holds();
  }

  void ExpectParityRepaired(Pool& pool) {
    EXPECT_TRUE(Eventually([&] { return pool.GetStatus().faults.parity_errors == 1; }));
  }
  void ScribbleOnParity() { media_->Scribble(zone_.parity().end() - 100, AsBytes("scribble")); }

  std::unique_ptr<SimulatedMedia> media_ = NewMedia(SmallLayout({50}, 8));
  const Zone zone_ = EngineOf(*OpenPool(*media_)).volume.geometry.zones()[0];
};

TEST_F(ScrubberTest, FindsDamageThatNobodyReads) {
  const auto pool = OpenPool(*media_, {.scrub_interval = milliseconds(20)});
  ScribbleOnParity();
  ExpectParityRepaired(*pool);
}

TEST_F(ScrubberTest, IsPacedAndKeepsItsPlaceAcrossRestarts) {
  uint64_t scanned_bytes = 0;
  for (uint32_t step = 0; step <= zone_.row_chunks(); ++step) {
    const auto pool = OpenPool(*media_, {.scrub_interval = std::chrono::hours(24)});
    ASSERT_TRUE(Eventually([&] { return pool->GetStatus().scrub.scanned_bytes > 0; }));
    ASSERT_OK(pool->Close());
    const ScrubProgress progress = pool->GetStatus().scrub;
    EXPECT_GT(progress.scanned_bytes, scanned_bytes);
    EXPECT_EQ(progress.done, step == zone_.row_chunks());
    scanned_bytes = progress.scanned_bytes;
  }
  EXPECT_EQ(scanned_bytes, media_->size());
}

TEST_F(ScrubberTest, RunsAfterEveryNTransactions) {
  ScribbleOnParity();
  const auto pool = OpenPool(*media_, {.scrub_every_transactions = 5});
  Transaction transaction(*pool);
  for (uint64_t count = 1; count <= 5; ++count) {
    EXPECT_EQ(pool->GetStatus().scrub.scanned_bytes, 0);
    transaction.SetAnchor(1, count);
    ASSERT_OK(transaction.Commit());
  }
  ExpectParityRepaired(*pool);
}

TEST_F(ScrubberTest, RunsWhenTheUnsafeShutdownCountChanges) {
  EXPECT_FALSE(OpenPool(*media_)->GetStatus().unsafe_shutdown_count.ok());
  ScribbleOnParity();
  media_->SetUnsafeShutdownCount(3);
  for (int opens = 0; opens < 2; ++opens) {
    EXPECT_FALSE(EngineOf(*OpenPool(*media_)).volume.ledger.scrub_wanted());
  }
  media_->SetUnsafeShutdownCount(4);
  ExpectParityRepaired(*OpenPool(*media_));
}

TEST_F(ScrubberTest, CanBeCancelled) {
  EXPECT_CODE(OpenPool(*media_)->Scrub([](const ScrubProgress&) { return false; }), kCancelled);
}

}  // namespace
}  // namespace pangolin::test
