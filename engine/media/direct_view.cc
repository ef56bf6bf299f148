#include "engine/media/direct_view.h"

#include <sys/mman.h>

#include <utility>

#include "engine/base/status.h"

namespace pangolin {

DirectView::DirectView(const BackingFile& file, Media::LoadRepair repair)
    : file_(file), rescue_([this, repair = std::move(repair)](uint64_t offset) {
        return repair(offset, UnitOf(offset));
      }) {}

absl::Status DirectView::Map() {
  PGL_ASSIGN_OR_RETURN(mapping_, Mapping::Map(file_, Mapping::Mode::kReadOnly, &rescue_));
  return absl::OkStatus();
}

absl::Status DirectView::FollowFile() {
  PGL_RETURN_IF_ERROR(mapping_->FollowFile());
  for (const uint64_t page : concealed_) {
    PGL_RETURN_IF_ERROR(mapping_->Protect(UnitOf(page), PROT_NONE));
  }
  return absl::OkStatus();
}

Range DirectView::UnitOf(uint64_t offset) const {
  return {RoundDown(offset, file_.mapping_unit_bytes()), file_.mapping_unit_bytes()};
}

absl::Status DirectView::Conceal(uint64_t page) {
  concealed_.insert(page);  // first, since a failure may leave it concealed in some windows
  return mapping_->Protect(UnitOf(page), PROT_NONE);
}

// If mprotect fails the page stays concealed, and the next load from it tries again.
void DirectView::Reveal(uint64_t page) {
  if (concealed_.erase(page) == 0) return;
  const Range unit = UnitOf(page);
  const auto other = concealed_.lower_bound(unit.offset);
  if (other != concealed_.end() && unit.Contains(*other)) return;
  if (!mapping_->Protect(unit, PROT_READ).ok()) concealed_.insert(page);
}

}  // namespace pangolin
