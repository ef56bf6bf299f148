#include "engine/media/mapped_media.h"

#include <sys/mman.h>

#include <array>
#include <cstring>
#include <utility>

#include <absl/strings/str_cat.h>

#include "engine/media/xor_pages.h"

namespace pangolin {
namespace {

// A file system knows nothing of bad blocks. Where firmware cannot clear them, it offers those that
// earlier repairs have freed, and by preference, as they fit exactly. ext4 holds a freed block back
// until its next commit, so each attempt gets a different one.
constexpr int kMaxBlocksTried = 1024;

// Leaves zeros. A load alone proves nothing: a new block reads as the shared page of zeros until
// the first store.
bool TakesStoresAndLoads(std::byte* page) {
  return Guarded([page] {
    std::memset(page, 0, kPageBytes);
    const volatile std::byte* bytes = page;
    for (uint64_t at = 0; at < kPageBytes; at += kCacheLineBytes) {
      [[maybe_unused]] const std::byte loaded = bytes[at];
    }
  });
}

}  // namespace

MappedMedia::MappedMedia(const BackingFile& file, std::unique_ptr<Mapping> mapping)
    : file_(file), mapping_(std::move(mapping)), base_(mapping_->base()), size_(file.size()) {}

bool MappedMedia::Read(uint64_t offset, MutableBytes out) const {
  const auto load = [](const std::byte* from, size_t length, std::byte* to) {
    CopyBytes(to, from, length);
  };
  return Access({offset, out.size()}, load, out.data());
}

bool MappedMedia::Write(uint64_t offset, Bytes bytes) {
  const auto store = [](std::byte* to, size_t length, const std::byte* from) {
    CopyBytes(to, from, length);
  };
  return Access({offset, bytes.size()}, store, bytes.data());
}

bool MappedMedia::XorAtomically(uint64_t offset, Bytes delta) {
  const auto patch = [](std::byte* to, size_t length, const std::byte* from) {
    for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
      const auto word = LoadAs<uint64_t>(from + at);
      if (word != 0)
        __atomic_fetch_xor(reinterpret_cast<uint64_t*>(to + at), word, __ATOMIC_RELAXED);
    }
  };
  return Access({offset, delta.size()}, patch, delta.data());
}

bool MappedMedia::XorVectors(uint64_t offset, Bytes delta) {
  const auto patch = [](std::byte* to, size_t length, const std::byte* from) {
    std::array<void*, 3> operands{const_cast<std::byte*>(from), to, to};
    PGL_CHECK(xor_gen(operands.size(), static_cast<int>(length), operands.data()) == 0);
    pmem_drain();  // the SSE and AVX forms end in non-temporal stores, with no fence
  };
  return Access({offset, delta.size()}, patch, delta.data());
}

absl::StatusOr<const std::byte*> MappedMedia::MapView(const LoadRepair& repair) {
  const std::lock_guard lock(poison_mutex_);
  auto view = std::make_unique<DirectView>(file_, repair);
  PGL_RETURN_IF_ERROR(view->Map());
  for (const uint64_t page : injected_pages_) PGL_RETURN_IF_ERROR(view->Conceal(page));
  view_ = std::move(view);
  return view_->mapping().base();
}

void MappedMedia::Reveal(uint64_t page) {
  const std::lock_guard lock(poison_mutex_);
  if (view_ != nullptr && !injected_pages_.contains(page)) view_->Reveal(page);
}

std::vector<uint64_t> MappedMedia::TakeSignalledPages() {
  std::vector<uint64_t> pages = mapping_->TakeSignalledPages();
  const std::lock_guard lock(poison_mutex_);
  if (view_ == nullptr) return pages;
  for (const uint64_t page : view_->mapping().TakeSignalledPages()) pages.push_back(page);
  return pages;
}

bool MappedMedia::XorPages(std::span<const uint64_t> pages, Page& out) const {
  XorOperands operands;
  for (const uint64_t page : pages) {
    PGL_CHECK(page % kPageBytes == 0);
    operands.push_back(AddressOf({page, kPageBytes}));
  }
  operands.push_back(out.data());
  if (Guarded([&] { XorIntoLast(operands); })) return true;
  return file_.is_device() && XorByReading(*this, pages, out);  // see LockIfSpared
}

// A prefetch never faults, not even on poison.
void MappedMedia::Prefetch(Range range) const {
  const uint64_t end = std::min(range.end(), size_);
  for (uint64_t at = RoundDown(range.offset, kCacheLineBytes); at < end; at += kCacheLineBytes) {
    __builtin_prefetch(base_ + at);
  }
}

void MappedMedia::Advise(Range range, int advice) const {
  const Range pages = PagesOf(range.Intersect({0, size_}));
  if (range.length != 0 && pages.offset < size_)
    madvise(base_ + pages.offset, pages.length, advice);
}

absl::Status MappedMedia::PoisonPage(uint64_t page) {
  PGL_CHECK(page % kPageBytes == 0 && page < size_);
  const std::lock_guard lock(poison_mutex_);
  if (alias_ == nullptr) {
    PGL_ASSIGN_OR_RETURN(alias_, Mapping::Map(file_, Mapping::Mode::kReadWrite));
  }
  if (view_ != nullptr) PGL_RETURN_IF_ERROR(view_->Conceal(page));
  PGL_RETURN_IF_ERROR(Protect(MappingUnitOf(page), PROT_NONE));
  injected_pages_.insert(page);
  // A page that cannot be erased is bad already, which is all that was asked.
  std::byte* address = alias_->base() + page;
  (void)Guarded([address] { std::memset(address, 0, kPageBytes); });
  return absl::OkStatus();
}

absl::Status MappedMedia::ClearPage(uint64_t page) {
  PGL_CHECK(page % kPageBytes == 0 && page < size_);
  const std::lock_guard lock(poison_mutex_);
  if (view_ != nullptr) PGL_RETURN_IF_ERROR(view_->Conceal(page));
  const bool injected = injected_pages_.erase(page) != 0;
  if (injected && !HasInjectedPoison(MappingUnitOf(page))) {
    if (absl::Status status = Protect(MappingUnitOf(page), PROT_READ | PROT_WRITE); !status.ok()) {
      injected_pages_.insert(page);
      return status;
    }
  }
  std::byte* address = (alias_ == nullptr ? base_ : alias_->base()) + page;
  if (injected && TakesStoresAndLoads(address)) return absl::OkStatus();

  for (int attempt = 0; attempt < (file_.is_device() ? 1 : kMaxBlocksTried); ++attempt) {
    PGL_RETURN_IF_ERROR(file_.ReplacePage(page));
    if (TakesStoresAndLoads(address)) return absl::OkStatus();
  }
  return absl::UnavailableError(
      absl::StrCat("the page at ", page, " of ", file_.path(), " still faults after clearing"));
}

std::unique_lock<std::mutex> MappedMedia::LockIfSpared(Range range) const {
  if (!file_.is_device()) return {};
  std::unique_lock lock(poison_mutex_);
  if (alias_ == nullptr || HasInjectedPoison(PagesOf(range))) return {};
  return lock;
}

bool MappedMedia::HasInjectedPoison(Range pages) const {
  const auto next = injected_pages_.lower_bound(pages.offset);
  return next != injected_pages_.end() && *next < pages.end();
}

Range MappedMedia::MappingUnitOf(uint64_t page) const {
  return {RoundDown(page, file_.mapping_unit_bytes()), file_.mapping_unit_bytes()};
}

absl::Status MappedMedia::Protect(Range unit, int protection) {
  if (mprotect(base_ + unit.offset, unit.length, protection) == 0) return absl::OkStatus();
  return FileError("change the protection of a page of", file_.path());
}

}  // namespace pangolin
