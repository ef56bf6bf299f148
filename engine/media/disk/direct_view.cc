#include "engine/media/disk/direct_view.h"

#include <sys/mman.h>

#include <utility>

#include "engine/base/status.h"

namespace pangolin {
namespace {

// The kernel copies the file's page for the store, which fails if the device does. Afterwards it
// joins the parts of the mapping again, so any number of pages can be shown this way.
bool StoreInOwnCopy(std::byte* address, const Page& contents) {
  if (mprotect(address, kPageBytes, PROT_READ | PROT_WRITE) != 0) return false;
  const bool stored = Guarded([&] { CopyTo(address, contents); });
  return mprotect(address, kPageBytes, PROT_READ) == 0 && stored;
}

// No load can see this half done, and it needs nothing from the device. But it splits the mapping,
// and a process may have only some 65,000 parts.
bool Substitute(std::byte* address, const Page& contents, int protection) {
  void* page =
      mmap(nullptr, kPageBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (page == MAP_FAILED) return false;
  CopyTo(static_cast<std::byte*>(page), contents);
  return mprotect(page, kPageBytes, protection) == 0 &&
         mremap(page, kPageBytes, kPageBytes, MREMAP_MAYMOVE | MREMAP_FIXED, address) != MAP_FAILED;
}

}  // namespace

DirectView::DirectView(const BackingFile& file, Media::LoadRepair repair)
    : file_(file), rescue_([this, repair = std::move(repair)](uint64_t offset) {
        return repair(offset, UnitOf(offset));
      }) {}

absl::Status DirectView::Map(bool with_own_pages) {
  const Mapping::Mode mode = with_own_pages ? Mapping::Mode::kPrivate : Mapping::Mode::kReadOnly;
  PGL_ASSIGN_OR_RETURN(mapping_, Mapping::Map(file_, mode, &rescue_));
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

int DirectView::ProtectionOf(uint64_t page) const {
  return concealed_.contains(page) ? PROT_NONE : PROT_READ;
}

// The checks fail only when the process can map nothing more. Going on would show older bytes.
void DirectView::Show(uint64_t page, const Page* contents) {
  if (contents == nullptr) return PGL_CHECK(Conceal(page).ok());
  for (std::byte* address : mapping_->AddressesOf(page)) {
    if (!concealed_.contains(page) && StoreInOwnCopy(address, *contents)) continue;
    PGL_CHECK(Substitute(address, *contents, ProtectionOf(page)));
    substituted_.insert(page);
  }
}

void DirectView::Unshow(uint64_t page) {
  const bool substituted = substituted_.erase(page) != 0;
  for (std::byte* address : mapping_->AddressesOf(page)) {
    if (substituted) {
      PGL_CHECK(mmap(address, kPageBytes, ProtectionOf(page),
                     MAP_PRIVATE | MAP_NORESERVE | MAP_FIXED, file_.fd().get(), page) == address);
      madvise(address, kPageBytes, MADV_RANDOM);  // as its neighbours, which it then joins again
      madvise(address, kPageBytes, MADV_NOHUGEPAGE);
    } else {
      madvise(address, kPageBytes, MADV_DONTNEED);  // a copy that stays has the same bytes
    }
  }
}

}  // namespace pangolin
