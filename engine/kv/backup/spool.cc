#include "engine/kv/backup/spool.h"

#include <fcntl.h>

#include <algorithm>
#include <cstdlib>

#include <absl/strings/str_cat.h>

#include "engine/base/status.h"
#include "engine/media/file/unnamed_file.h"
#include "engine/redundancy/checksum.h"

namespace pangolin::kv {
namespace {

// Not /tmp, which is often memory.
std::string SpillFolder(const BackupOptions& options) {
  if (!options.spill_folder.empty()) return options.spill_folder;
  const char* folder = std::getenv("TMPDIR");  // NOLINT(concurrency-mt-unsafe): nothing sets any
  return folder != nullptr && *folder != '\0' ? folder : "/var/tmp";
}

uint32_t SumOfBlock(uint64_t index, std::string_view block) {
  return Checksums(0).Sum(index + 1, AsBytes(block));
}

}  // namespace

Spool::Spool(const BackupOptions& options)
    : max_blocks_(std::max<size_t>(options.buffer_bytes / kStrideBytes, 1)),
      folder_(SpillFolder(options)) {}

void Spool::Append(std::string_view bytes) {
  const std::scoped_lock lock(mutex_);
  while (!bytes.empty() && failure_.ok()) {
    std::string& last = blocks_.back();
    last.reserve(kStrideBytes);
    const std::string_view part = bytes.substr(0, kBlockBytes - last.size());
    last.append(part);
    bytes.remove_prefix(part.size());
    if (last.size() == kBlockBytes) blocks_.emplace_back();
    if (blocks_.size() <= max_blocks_) continue;
    if (const absl::Status status = SpillOldest(); !status.ok()) {
      FailLocked(absl::ResourceExhaustedError(absl::StrCat(
          "writes have outrun the backup, and the values that they replace cannot be kept in ",
          folder_, " (TMPDIR names another folder): ", status.message())));
    }
  }
}

absl::Status Spool::SpillOldest() {
  if (file_ == nullptr) {
    PGL_ASSIGN_OR_RETURN(Descriptor file, UnnamedFile(folder_ + "/pangolin-spill").Create());
    file_ = std::make_shared<Descriptor>(std::move(file));
  }
  if ((first_in_memory_ + 1) * kStrideBytes > LargestFileBytes()) {
    return FileError("write", "the spill file", EFBIG);
  }
  std::string& block = blocks_.front();
  block.append(AsText(BytesOf(SumOfBlock(first_in_memory_, block))));
  for (size_t done = 0; done < block.size();) {
    const ssize_t written = pwrite(file_->get(), &block[done], block.size() - done,
                                   static_cast<off_t>(first_in_memory_ * kStrideBytes + done));
    if (written < 0 && errno != EINTR) return FileError("write", "the spill file");
    done += std::max<ssize_t>(written, 0);
  }
  blocks_.pop_front();
  ++first_in_memory_;
  return absl::OkStatus();
}

absl::Status Spool::Load(const Descriptor& file, uint64_t index, std::string& block) const {
  block.resize(kStrideBytes);
  const ssize_t got = TEMP_FAILURE_RETRY(
      pread(file.get(), block.data(), block.size(), static_cast<off_t>(index * kStrideBytes)));
  if (got < 0) return FileError("read the backup's spill file in", folder_);
  const auto sum = LoadAs<uint32_t>(&AsBytes(block)[kBlockBytes]);
  block.resize(kBlockBytes);
  if (got == kStrideBytes && sum == SumOfBlock(index, block)) return absl::OkStatus();
  // Not kDataLoss: the store has lost nothing, and another backup may succeed.
  return absl::InternalError(absl::StrCat("the backup's spill file in ", folder_, " is damaged"));
}

void Spool::Commit() {
  const std::scoped_lock lock(mutex_);
  if (!failure_.ok()) return;
  committed_bytes_ = (first_in_memory_ + blocks_.size() - 1) * kBlockBytes + blocks_.back().size();
}

void Spool::RollBack() {
  const std::scoped_lock lock(mutex_);
  if (!failure_.ok()) return;
  const uint64_t last = committed_bytes_ / kBlockBytes;
  if (last < first_in_memory_) {
    first_in_memory_ = last;
    if (const absl::Status status = Load(*file_, last, blocks_.front()); !status.ok()) {
      FailLocked(status);
      return;
    }
  }
  blocks_.resize(last - first_in_memory_ + 1);
  blocks_.back().resize(committed_bytes_ % kBlockBytes);
}

void Spool::Fail(const absl::Status& why) {
  const std::scoped_lock lock(mutex_);
  FailLocked(why);
}

void Spool::FailLocked(const absl::Status& why) {
  failure_.Update(why);
  blocks_.clear();
  file_.reset();
}

bool Spool::failed() const {
  const std::scoped_lock lock(mutex_);
  return !failure_.ok();
}

absl::Status Spool::Take(std::string& out) {
  std::unique_lock lock(mutex_);
  PGL_RETURN_IF_ERROR(failure_);
  const uint64_t index = taken_bytes_ / kBlockBytes;
  const uint64_t from = taken_bytes_ % kBlockBytes;
  const uint64_t bytes = std::min(committed_bytes_ - taken_bytes_, kBlockBytes - from);
  if (bytes == 0) return absl::OkStatus();
  taken_bytes_ += bytes;
  const bool to_its_end = from + bytes == kBlockBytes;
  if (index >= first_in_memory_) {
    out.append(blocks_.front(), from, bytes);
    if (!to_its_end) return absl::OkStatus();
    blocks_.pop_front();
    ++first_in_memory_;
    return absl::OkStatus();
  }

  // A block that is all committed never changes, so the writer need not wait for the disk.
  const std::shared_ptr<Descriptor> file = file_;
  if (to_its_end) lock.unlock();
  std::string block;
  PGL_RETURN_IF_ERROR(Load(*file, index, block));
  out.append(block, from, bytes);
  if (to_its_end) {
    // Where this is not supported, the space comes back when the backup ends.
    (void)fallocate(file->get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                    static_cast<off_t>(index * kStrideBytes), kStrideBytes);
  }
  return absl::OkStatus();
}

}  // namespace pangolin::kv
