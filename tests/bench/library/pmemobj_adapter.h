// libpmemobj behind the interface of adapter.h, used as one would who wants it to be fast: no
// setjmp, no statistics, no zeroing unless asked, and an allocation class that fits the objects.
#pragma once

#include <libpmemobj.h>

#include <algorithm>
#include <fstream>
#include <memory>
#include <stdexcept>
#include <string>

#include "tests/bench/library/adapter.h"
#include "tests/bench/library/medium.h"

namespace pangolin::bench {

class PmemobjLibrary {
 public:
  class Tx {
   public:
    explicit Tx(PmemobjLibrary& library) : library_(library) {}

    void Begin() { Require(pmemobj_tx_begin(library_.pool(), nullptr, TX_PARAM_NONE) == 0); }
    void Commit() {
      pmemobj_tx_commit();
      Require(pmemobj_tx_end() == 0);
    }

    Fresh Allocate(uint64_t size, Fill fill) {
      const uint64_t flags = (size == library_.object_bytes_ ? library_.class_flag_ : 0) |
                             (fill == Fill::kZeros ? POBJ_XALLOC_ZERO : 0);
      const PMEMoid oid = pmemobj_tx_xalloc(size, 0, flags);
      Require(oid.off != 0);
      const Ref ref{oid.pool_uuid_lo, oid.off};
      return {ref, Direct(ref)};
    }
    void Free(Ref ref) { Require(pmemobj_tx_free({ref.pool, ref.offset}) == 0); }

    const std::byte* Read(Ref ref) { return Direct(ref); }
    const std::byte* Read(Ref ref, uint64_t offset, uint64_t /*length*/) {
      return Direct(ref) + offset;
    }
    std::byte* Write(Ref ref, uint64_t offset, uint64_t length) {
      std::byte* bytes = Direct(ref) + offset;
      Require(pmemobj_tx_add_range_direct(bytes, length) == 0);
      return bytes;
    }

   private:
    static std::byte* Direct(Ref ref) {
      return static_cast<std::byte*>(pmemobj_direct({ref.pool, ref.offset}));
    }

    PmemobjLibrary& library_;
  };

  explicit PmemobjLibrary(const PoolSpec& spec) : object_bytes_(spec.object_bytes) {
    const Nursery nursery(spec.directory);
    folder_ = nursery.path();
    const std::string set_path = folder_ + "/pool.set";
    std::ofstream set(set_path);
    set << "PMEMPOOLSET\n" << spec.pool_bytes << ' ' << folder_ << "/pool\n";
    if (spec.setup.kind == Setup::Kind::kPmemobjReplica) {
      set << "REPLICA\n" << spec.pool_bytes << ' ' << folder_ << "/replica\n";
    }
    set.close();
    pool_.reset(pmemobj_create(set_path.c_str(), "bench", 0, 0600));
    Require(pool_ != nullptr);
    pobj_stats_enabled statistics = POBJ_STATS_DISABLED;
    Require(pmemobj_ctl_set(pool(), "stats.enabled", &statistics) == 0);
    if (object_bytes_ > 0 && object_bytes_ <= kMaxClassBytes) AddAllocationClass();
  }

  void Warm() { WarmMappings(folder_); }

  [[nodiscard]] PMEMobjpool* pool() const { return pool_.get(); }

 private:
  static constexpr uint64_t kMaxClassBytes = 64 * kKiB;

  static void Require(bool ok) {
    if (!ok) throw std::runtime_error(std::string("libpmemobj: ") + pmemobj_errormsg());
  }

  // No header, and whole cache lines where that wastes little, so that fewer lines are flushed.
  void AddAllocationClass() {
    const uint64_t in_lines = (object_bytes_ + 63) / 64 * 64;
    const uint64_t unit = 4 * in_lines <= 5 * object_bytes_ ? in_lines : object_bytes_;
    pobj_alloc_class_desc description{
        .unit_size = unit,
        .units_per_block = static_cast<unsigned>(std::clamp<uint64_t>(kMiB / unit, 64, 2048)),
        .header_type = POBJ_HEADER_NONE};
    Require(pmemobj_ctl_set(pool(), "heap.alloc_class.new.desc", &description) == 0);
    class_flag_ = POBJ_CLASS_ID(description.class_id);
  }

  std::string folder_;
  std::unique_ptr<PMEMobjpool, void (*)(PMEMobjpool*)> pool_{nullptr, pmemobj_close};
  uint64_t object_bytes_;
  uint64_t class_flag_ = 0;
};

}  // namespace pangolin::bench
