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

MappedMedia::MappedMedia(BackingFile& file, std::unique_ptr<Mapping> mapping)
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
    StoreFence();  // the SSE and AVX forms end in non-temporal stores, with no fence
  };
  return Access({offset, delta.size()}, patch, delta.data());
}

absl::StatusOr<uint64_t> MappedMedia::Extend(Range added) {
  PGL_ASSIGN_OR_RETURN(const uint64_t length_before, file_.Extend(added));
  if (added.end() <= size()) return length_before;
  const uint64_t old_size = size();
  std::byte* const old_base = base();
  if (absl::Status status = FollowFile(); !status.ok()) {
    file_.UndoExtend(length_before);
    return status;
  }
  // Its page tables are of no more use. The pages are shared, so nothing in them is lost.
  if (base() != old_base) madvise(old_base, old_size, MADV_DONTNEED);
  return length_before;
}

absl::Status MappedMedia::FollowFile() {
  const std::lock_guard lock(poison_mutex_);
  alias_.reset();  // only a device, which never grows, needs it between injections
  PGL_RETURN_IF_ERROR(mapping_->FollowFile());
  for (const uint64_t page : injected_pages_) {
    PGL_RETURN_IF_ERROR(mapping_->Protect(MappingUnitOf(page), PROT_NONE));
  }
  if (view_ != nullptr) PGL_RETURN_IF_ERROR(view_->FollowFile());
  base_ = mapping_->base();
  size_ = file_.size();
  return absl::OkStatus();
}

absl::StatusOr<const std::byte*> MappedMedia::MapView(const LoadRepair& repair,
                                                      const PageFilter& /*is_wanted*/) {
  const std::lock_guard lock(poison_mutex_);
  auto view = std::make_unique<DirectView>(file_, repair);
  PGL_RETURN_IF_ERROR(view->Map(/*with_own_pages=*/page_cache() != nullptr));
  for (const uint64_t page : injected_pages_) PGL_RETURN_IF_ERROR(view->Conceal(page));
  view_ = std::move(view);
  return view_->mapping().base();
}

const std::byte* MappedMedia::view() const {
  const std::lock_guard lock(poison_mutex_);
  return view_ == nullptr ? nullptr : view_->mapping().base();
}

void MappedMedia::Reveal(uint64_t page) {
  const std::lock_guard lock(poison_mutex_);
  if (view_ != nullptr && !injected_pages_.contains(page)) view_->Reveal(page);
}

std::vector<uint64_t> MappedMedia::TakeSignalledPages() {
  const std::lock_guard lock(poison_mutex_);
  std::vector<uint64_t> pages = mapping_->TakeSignalledPages();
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
  const uint64_t end = std::min(range.end(), size());
  const std::byte* start = base();
  for (uint64_t at = RoundDown(range.offset, kCacheLineBytes); at < end; at += kCacheLineBytes) {
    __builtin_prefetch(start + at);
  }
}

// One line of each first, in a tight loop: most of the wait is for the page tables, which a core
// walks for several addresses at once.
void MappedMedia::PrefetchAll(std::span<const Range> ranges) const {
  const std::byte* start = base();
  for (const Range range : ranges) __builtin_prefetch(start + range.offset);
  for (const Range range : ranges) Prefetch(range);
}

void MappedMedia::PrefetchToWrite(Range range) const {
  const uint64_t end = std::min(range.end(), size());
  const std::byte* start = base();
  for (uint64_t at = RoundDown(range.offset, kCacheLineBytes); at < end; at += kCacheLineBytes) {
    PrefetchForStore(start + at);
  }
}

void MappedMedia::Advise(Range range, int advice) const {
  const Range mapped = range.Intersect({0, size()});
  const Range pages = PagesOf(mapped);
  if (mapped.length != 0) madvise(base() + pages.offset, pages.length, advice);
}

absl::Status MappedMedia::PoisonPage(uint64_t page) {
  PGL_CHECK(page % kPageBytes == 0 && page < size_);
  const std::lock_guard lock(poison_mutex_);
  if (alias_ == nullptr) {
    PGL_ASSIGN_OR_RETURN(alias_, Mapping::Map(file_, Mapping::Mode::kReadWrite));
  }
  if (view_ != nullptr) PGL_RETURN_IF_ERROR(view_->Conceal(page));
  PGL_RETURN_IF_ERROR(mapping_->Protect(MappingUnitOf(page), PROT_NONE));
  injected_pages_.insert(page);
  // A page that cannot be erased is bad already, which is all that was asked.
  std::byte* address = alias_->base() + page;
  (void)Guarded([address] { std::memset(address, 0, kPageBytes); });
  return absl::OkStatus();
}

absl::Status MappedMedia::WhyBad(uint64_t page) const {
  // An XFS that has shut down after an I/O error fails even fstat, and loses nothing.
  if (absl::Status whole = file_.CheckNotTruncated(page); !whole.ok()) {
    return absl::IsOutOfRange(whole) ? whole : absl::UnavailableError(whole.message());
  }
  const std::lock_guard lock(poison_mutex_);
  if (file_.is_device() || durability() == Durability::kPmem || injected_pages_.contains(page)) {
    return absl::DataLossError("it is poisoned");
  }
  return absl::UnavailableError("the device did not answer");
}

absl::Status MappedMedia::ClearPage(uint64_t page) {
  PGL_CHECK(page % kPageBytes == 0 && page < size_);
  const std::lock_guard lock(poison_mutex_);
  if (view_ != nullptr) PGL_RETURN_IF_ERROR(view_->Conceal(page));
  const bool injected = injected_pages_.erase(page) != 0;
  if (injected && !HasInjectedPoison(MappingUnitOf(page))) {
    if (absl::Status status = mapping_->Protect(MappingUnitOf(page), PROT_READ | PROT_WRITE);
        !status.ok()) {
      injected_pages_.insert(page);
      return status;
    }
  }
  std::byte* address = (alias_ == nullptr ? base() : alias_->base()) + page;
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

}  // namespace pangolin
