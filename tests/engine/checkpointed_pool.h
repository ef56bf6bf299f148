// A pool of small objects on a simulated disk, whose checkpoints and loans a test directs.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include <pangolin/transaction.h>

#include "engine/base/status.h"
#include "engine/media/disk/disk_media.h"
#include "tests/support/damage.h"

namespace pangolin::test {

class CheckpointTest : public testing::Test {
 protected:
  static constexpr uint64_t kObjectBytes = 240;  // sixteen to a page
  static constexpr int kObjects = 8000;

  explicit CheckpointTest(uint64_t log_bytes = kMinLogBytes) : log_bytes_(log_bytes) {}

  void SetUp() override {
    Reopen();
    while (ids_.size() < kObjects) ASSERT_OK(Add(100));
    ASSERT_OK(journal().Checkpoint());
  }

  absl::Status TryReopen(const PoolOptions& options = {}) {
    if (pool_ != nullptr) pool_->impl().closed = true;
    pool_.reset();
    disk_ = MakeDiskMedia(*file_, bound_);
    PGL_ASSIGN_OR_RETURN(pool_, Pool::Impl::Open(*disk_, options));
    return absl::OkStatus();
  }
  void Reopen() { ASSERT_OK(TryReopen()); }
  void CutPower() {
    std::unique_ptr<SimulatedMedia> image = file_->CrashImage(Survival());
    if (pool_ != nullptr) pool_->impl().closed = true;
    pool_.reset();
    disk_.reset();
    file_ = std::move(image);
  }

  [[nodiscard]] Journal& journal() const { return EngineOf(*pool_).journal; }
  [[nodiscard]] Volume& volume() const { return EngineOf(*pool_).volume; }

  void Borrow() {
    journal().borrower().set_appetite(kMiB);
    while (!journal().is_on_loan()) ASSERT_OK(journal().Checkpoint());
  }
  // Where the records of the current epoch lie, while no checkpoint is under way.
  [[nodiscard]] LogArea Loan() const {
    return LogArea::Lent(volume().geometry, journal().last_checkpoint().loans[0]);
  }

  absl::Status Add(int count, uint64_t size = kObjectBytes) {
    Transaction transaction(*pool_);
    std::map<ObjectId, std::string> added;
    while (count-- > 0) {
      PGL_ASSIGN_OR_RETURN(const NewObject object, transaction.Allocate(size, 1));
      CopyTo(object.bytes.data(), AsBytes(added[object.id] = RandomBytes(random_, size)));
    }
    PGL_RETURN_IF_ERROR(transaction.Commit());
    for (const auto& [id, bytes] : added) ids_.push_back(id);
    objects_.merge(added);
    return absl::OkStatus();
  }

  absl::Status Change(const std::vector<ObjectId>& ids) {
    Transaction transaction(*pool_);
    std::map<ObjectId, std::string> changed;
    for (const ObjectId id : ids) {
      PGL_ASSIGN_OR_RETURN(const MutableBytes bytes, transaction.Open(id));
      CopyTo(bytes.data(), AsBytes(changed[id] = RandomBytes(random_, bytes.size())));
    }
    PGL_RETURN_IF_ERROR(transaction.Commit());
    for (const auto& [id, bytes] : changed) objects_[id] = bytes;
    return absl::OkStatus();
  }
  absl::Status ChangeAny(size_t count) {
    std::vector<ObjectId> ids(count);
    for (ObjectId& id : ids) id = ids_[random_() % ids_.size()];
    return Change(ids);
  }

  void ExpectWhole() {
    EXPECT_EQ(ScrubAll(*pool_).unrepairable, 0);
    EXPECT_EQ(pool_->GetStatus().health, Health::kOk) << pool_->GetStatus().health_detail;
    CutPower();
    ASSERT_NO_FATAL_FAILURE(Reopen());
    std::map<ObjectId, std::string> found;
    for (const auto& [offset, object] : Must(CheckNow(*pool_)).objects) {
      found[ObjectId{offset}] = object.bytes;
    }
    EXPECT_TRUE(found == objects_);
  }

  // Two pages of one column, so that parity can stand in for neither.
  void HideFirstObject() {
    for (const uint64_t row : {0, 1}) {
      file_->FailReads({zone_.data().offset + row * zone_.row_bytes, kPageBytes});
    }
  }

  std::mt19937_64 random_{Seed()};
  const uint64_t log_bytes_;
  const PoolLayout layout_{180 * kChunkBytes, {180}, 20, log_bytes_, 1};
  const Zone zone_ =
      Must(Geometry::Make(layout_.rows, layout_.log_bytes, layout_.zone_chunks)).zones()[0];
  uint64_t bound_ = kMaxHeldBytes;
  std::unique_ptr<SimulatedMedia> file_ = NewMedia(layout_, SimulatedMedia::Model::kFile);
  std::unique_ptr<Media> disk_;
  std::unique_ptr<Pool> pool_;
  std::vector<ObjectId> ids_;
  std::map<ObjectId, std::string> objects_;
};

}  // namespace pangolin::test
