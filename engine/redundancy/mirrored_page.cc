#include "engine/redundancy/mirrored_page.h"

#include <algorithm>
#include <utility>

#include "engine/base/status.h"
#include "engine/redundancy/bad_page.h"
#include "engine/redundancy/device.h"
#include "engine/redundancy/volume.h"

namespace pangolin {

std::array<uint64_t, 4> MirroredPage::Places() const {
  const uint64_t mirror = offset_ + volume_.geometry.mirror_distance();
  return {offset_, mirror, offset_ + kPageBytes, mirror + kPageBytes};
}

bool MirroredPage::Load(size_t changing_bytes) {
  const std::array<uint64_t, 4> places = Places();
  std::array<Page, 4> pages;
  bool found = false;
  for (size_t copy = 0; copy < places.size(); ++copy) {
    Page& page = pages[copy];
    excused_[copy] = !ReadMetadataPage(volume_, places[copy], page);
    may_be_hidden_ |= excused_[copy] && MayComeBack(volume_, places[copy]);
    const auto frame = LoadAs<RecordFrame>(page.data());
    if (excused_[copy] || frame.checksum != volume_.sums.FrameSum(offset_, page)) continue;
    if (!found || frame.sequence > LoadAs<RecordFrame>(contents_.data()).sequence) contents_ = page;
    found = true;
  }
  for (size_t copy = 0; copy < places.size(); ++copy) {
    excused_[copy] |= SameBytes(Bytes(pages[copy]).subspan(changing_bytes),
                                Bytes(contents_).subspan(changing_bytes));
  }
  return found;
}

absl::Status MirroredPage::Restore(bool report) {
  const std::array<uint64_t, 4> places = Places();
  // One at a time, so that a crash tears only one.
  for (size_t copy = 0; copy < places.size(); ++copy) {
    const bool excused = std::exchange(excused_[copy], false);
    PGL_RETURN_IF_ERROR(RestoreMetadataPage(volume_, places[copy], contents_, report && !excused));
  }
  return absl::OkStatus();
}

absl::Status MirroredPage::Write(Bytes page) {
  PGL_RETURN_IF_ERROR(volume_.ledger.Writable());
  RecordFrame frame{.sequence = LoadAs<RecordFrame>(contents_.data()).sequence + 1};
  CopyTo(contents_.data(), page);
  StoreAs(contents_.data(), frame);
  frame.checksum = volume_.sums.FrameSum(offset_, contents_);
  StoreAs(contents_.data(), frame);

  const std::array<uint64_t, 4> places = Places();
  for (size_t first = 0; first < places.size(); first += 2) {
    const std::array<Range, 2> pair{{{places[first], kPageBytes}, {places[first + 1], kPageBytes}}};
    for (const Range copy : pair) {
      PGL_RETURN_IF_ERROR(StreamMetadata(volume_, copy.offset, contents_));
    }
    PGL_RETURN_IF_ERROR(volume_.Fence(pair));
  }
  return absl::OkStatus();
}

}  // namespace pangolin
