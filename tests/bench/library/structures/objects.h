// Typed access to objects, for the six structures.
//
// Each structure is made from an Objects inside a transaction, and has these methods, which run
// inside one too. Insert and Remove return whether the number of keys changed.
//
//   bool Insert(const Item&);   bool Remove(key);   std::optional<uint64_t> Find(key);
//   kName, kObjectBytes, and MaxObjects(keys), which bounds its size for random keys
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>

#include "tests/bench/library/adapter.h"

namespace pangolin::bench {

// The paper's values are 16-byte pointers, so ours take as much room.
struct Item {
  uint64_t key;
  uint64_t value;
  uint64_t padding;
};

// Where a field lies.
struct Place {
  Ref object;
  uint64_t offset;
};

// A bijection that scatters neighbouring numbers.
inline uint64_t Scatter(uint64_t number) {
  for (int round = 0; round < 3; ++round) number = (number ^ number >> 31) * 0x9e3779b97f4a7c15;
  return number ^ number >> 31;
}

template <typename Tx>
class Objects {
 public:
  explicit Objects(Tx& tx) : tx_(tx) {}

  // Stale once the object has been edited.
  template <typename T>
  const T& Get(Ref ref) {
    return *reinterpret_cast<const T*>(tx_.Read(ref));
  }
  template <typename T>
  const T* GetPart(Place place, uint64_t count = 1) {
    return reinterpret_cast<const T*>(tx_.Read(place.object, place.offset, count * sizeof(T)));
  }

  // Good until the commit.
  template <typename T>
  T* Edit(Place place, uint64_t count = 1) {
    return reinterpret_cast<T*>(tx_.Write(place.object, place.offset, count * sizeof(T)));
  }
  template <typename T>
  void Set(Place place, const T& value) {
    *Edit<T>(place) = value;
  }

  template <typename T>
  Ref New(const T& value) {
    const Fresh fresh = tx_.Allocate(sizeof(T), Fill::kByCaller);
    std::memcpy(fresh.bytes, &value, sizeof(T));
    return fresh.ref;
  }
  template <typename T>
  T* NewZeroed(Ref& ref, uint64_t count = 1) {
    const Fresh fresh = tx_.Allocate(count * sizeof(T), Fill::kZeros);
    ref = fresh.ref;
    return reinterpret_cast<T*>(fresh.bytes);
  }

  void Free(Ref ref) { tx_.Free(ref); }

 private:
  Tx& tx_;
};

// A structure whose every change is a transaction.
template <template <typename> class Structure, typename Tx>
class TransactionalMap {
 public:
  explicit TransactionalMap(Tx& tx) : tx_(tx), structure_(Begun(tx)) { tx_.Commit(); }

  bool Insert(uint64_t key, uint64_t value) {
    tx_.Begin();
    const bool added = structure_.Insert({key, value});
    tx_.Commit();
    return added;
  }
  bool Remove(uint64_t key) {
    tx_.Begin();
    const bool removed = structure_.Remove(key);
    tx_.Commit();
    return removed;
  }
  std::optional<uint64_t> Find(uint64_t key) { return structure_.Find(key); }

 private:
  static Objects<Tx> Begun(Tx& tx) {
    tx.Begin();
    return Objects<Tx>(tx);
  }

  Tx& tx_;
  Structure<Tx> structure_;
};

}  // namespace pangolin::bench
