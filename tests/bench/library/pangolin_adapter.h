// Pangolin behind the interface of adapter.h.
#pragma once

#include <memory>
#include <stdexcept>
#include <string>
#include <utility>

#include <pangolin/transaction.h>

#include "tests/bench/library/adapter.h"
#include "tests/bench/library/medium.h"

namespace pangolin::bench {

[[noreturn, gnu::noinline]] inline void Fail(const absl::Status& status) {
  throw std::runtime_error(status.ToString());
}

inline void Check(const absl::Status& status) {
  if (!status.ok()) Fail(status);
}

template <typename T>
T Check(absl::StatusOr<T> result) {
  if (!result.ok()) Fail(result.status());
  return *std::move(result);
}

class PangolinLibrary {
 public:
  static constexpr uint32_t kType = 1;

  class Tx {
   public:
    explicit Tx(PangolinLibrary& library) : transaction_(library.pool()) {}

    void Begin() {}
    void Commit() { Check(transaction_.Commit()); }

    Fresh Allocate(uint64_t size, Fill /*fill*/) {
      const NewObject made = Check(transaction_.Allocate(size, kType));
      return {{0, static_cast<uint64_t>(made.id)}, made.bytes.data()};
    }
    void Free(Ref ref) { Check(transaction_.Free(ObjectId{ref.offset})); }

    const std::byte* Read(Ref ref) {
      return Check(transaction_.Get(ObjectId{ref.offset})).bytes.data();
    }
    const std::byte* Read(Ref ref, uint64_t offset, uint64_t length) {
      return Check(transaction_.Get(ObjectId{ref.offset}, offset, length)).bytes.data();
    }
    std::byte* Write(Ref ref, uint64_t offset, uint64_t length) {
      return Check(transaction_.AddRange(ObjectId{ref.offset}, offset, length)).data();
    }

   private:
    Transaction transaction_;
  };

  explicit PangolinLibrary(const PoolSpec& spec) : nursery_(spec.directory) {
    pool_ = Check(Pool::Create(nursery_.path() + "/pool", spec.pool_bytes, spec.setup.options,
                               spec.setup.format));
  }

  // The mapping that Get points into is made by the first Get.
  void Warm() {
    Tx tx(*this);
    const Ref probe = tx.Allocate(1, Fill::kZeros).ref;
    tx.Commit();
    tx.Read(probe);
    tx.Free(probe);
    tx.Commit();
    WarmMappings(nursery_.path());
  }

  [[nodiscard]] Pool& pool() const { return *pool_; }

 private:
  Nursery nursery_;
  std::unique_ptr<Pool> pool_;
};

}  // namespace pangolin::bench
