#include "engine/kv/backup/frames.h"

#include <algorithm>

#include <absl/strings/str_cat.h>
#include <isa-l/crc64.h>

#include "engine/base/status.h"
#include "engine/format/layout.h"
#include "engine/kv/backup/layout.h"

namespace pangolin::kv {
namespace {

// CRC-64/XZ, carried on from `crc`.
uint64_t Crc64(uint64_t crc, std::string_view bytes) {
  if (bytes.empty()) return crc;
  return crc64_ecma_refl(crc, reinterpret_cast<const unsigned char*>(bytes.data()), bytes.size());
}

template <typename T>
std::span<char> CharsOf(T& value) {
  return {reinterpret_cast<char*>(&value), sizeof value};
}

}  // namespace

void FrameWriter::Append(std::string_view bytes, std::string& out) {
  check_ = Crc64(check_, bytes);
  out.append(bytes);
}

std::string FrameWriter::Wrap(std::string_view payload) {
  PGL_CHECK(payload.size() <= kMaxFrameBytes);
  std::string out;
  out.reserve(sizeof(BackupPreamble) + sizeof(FrameHeader) + payload.size() + 2 * sizeof check_);
  if (!std::exchange(begun_, true)) {
    Append(AsText(BytesOf(BackupPreamble{kBackupMagic, kBackupVersion, 0})), out);
    out.append(AsText(BytesOf(check_)));
  }
  if (payload.empty()) return out;
  const auto size = static_cast<uint32_t>(payload.size());
  Append(AsText(BytesOf(FrameHeader{size, ~size})), out);
  Append(payload, out);
  out.append(AsText(BytesOf(check_)));
  return out;
}

absl::Status FrameReader::Damaged(std::string_view how) const {
  return absl::DataLossError(absl::StrCat("the backup is damaged between bytes ", frame_offset_,
                                          " and ", offset_, ": ", std::string(how)));
}

absl::StatusOr<size_t> FrameReader::FillSome(std::span<char> out) {
  size_t filled = 0;
  while (filled < out.size()) {
    PGL_ASSIGN_OR_RETURN(const size_t got, source_(out.subspan(filled)));
    if (got == 0) break;
    filled += got;
  }
  offset_ += filled;
  return filled;
}

absl::Status FrameReader::Fill(std::span<char> out) {
  PGL_ASSIGN_OR_RETURN(const size_t filled, FillSome(out));
  if (filled == out.size()) return absl::OkStatus();
  return absl::DataLossError(
      absl::StrCat("the backup is cut short: it ends after ", offset_, " bytes"));
}

absl::Status FrameReader::Verify(std::string_view head, std::string_view payload) {
  check_ = Crc64(Crc64(check_, head), payload);
  uint64_t stored = 0;
  PGL_RETURN_IF_ERROR(Fill(CharsOf(stored)));
  return stored == check_ ? absl::OkStatus() : Damaged("the checksum does not match");
}

absl::Status FrameReader::ReadPreamble() {
  BackupPreamble preamble{};
  PGL_ASSIGN_OR_RETURN(const size_t filled, FillSome(preamble.magic));
  if (filled == 0) return absl::DataLossError("the backup is empty");
  if (SameBytes(BytesOf(preamble.magic), BytesOf(kPoolMagic))) {
    return absl::FailedPreconditionError("the file is a pool, not a backup");
  }
  if (!std::equal(kBackupMagic.begin(), kBackupMagic.begin() + filled, preamble.magic.begin())) {
    return absl::FailedPreconditionError("the file is not a Pangolin backup");
  }
  PGL_RETURN_IF_ERROR(Fill(CharsOf(preamble).subspan(filled)));
  PGL_RETURN_IF_ERROR(Verify(AsText(BytesOf(preamble)), {}));
  if (preamble.version != kBackupVersion) {
    return absl::FailedPreconditionError(absl::StrCat(
        "the backup has format version ", preamble.version, ", and this build knows only ",
        kBackupVersion, ": restore it with a newer release"));
  }
  if (preamble.required_features != 0) {
    return absl::FailedPreconditionError(
        "the backup has features that this build does not know: restore it with a newer release");
  }
  return absl::OkStatus();
}

absl::Status FrameReader::ReadFrame() {
  frame_offset_ = offset_;
  FrameHeader header{};
  PGL_RETURN_IF_ERROR(Fill(CharsOf(header)));
  if (header.inverse != ~header.payload_bytes || header.payload_bytes == 0 ||
      header.payload_bytes > kMaxFrameBytes) {
    return Damaged("no frame has such a length");
  }
  payload_.resize(header.payload_bytes);
  PGL_RETURN_IF_ERROR(Fill(payload_));
  PGL_RETURN_IF_ERROR(Verify(AsText(BytesOf(header)), payload_));
  unread_ = payload_;
  return absl::OkStatus();
}

absl::StatusOr<std::string_view> FrameReader::Read(size_t bytes) {
  const auto take = [&](size_t most) {
    const std::string_view taken = unread_.substr(0, most);
    unread_.remove_prefix(taken.size());
    return taken;
  };
  if (bytes <= unread_.size()) return take(bytes);
  joined_ = take(bytes);
  while (joined_.size() < bytes) {
    PGL_RETURN_IF_ERROR(ReadFrame());
    joined_.append(take(bytes - joined_.size()));
  }
  return joined_;
}

absl::Status FrameReader::ExpectEnd() {
  if (!unread_.empty()) return Damaged("there are entries after the last");
  const uint64_t end = offset_;
  char extra = 0;
  PGL_ASSIGN_OR_RETURN(const size_t filled, FillSome(CharsOf(extra)));
  if (filled == 0) return absl::OkStatus();
  return absl::DataLossError(
      absl::StrCat("the backup is damaged: more follows its end, at byte ", end));
}

}  // namespace pangolin::kv
