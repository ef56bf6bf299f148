// Typed pointers to the objects of a pool, and the transaction calls that take them.
#pragma once

#include <concepts>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <type_traits>

#include <absl/status/statusor.h>
#include <pangolin/transaction.h>

namespace pangolin {

// What can live in a pool: plain bytes that start out as zeros, and a number for their type.
template <typename T>
concept Persistent = std::is_trivially_copyable_v<T> && alignof(T) <= 16 && requires {
  { T::kTypeNumber } -> std::convertible_to<uint32_t>;
};

// Stays valid across restarts, so it can be stored in other objects of the same pool.
template <typename T>
class Ptr {
 public:
  Ptr() = default;
  explicit Ptr(ObjectId id) : id_(id) {}

  [[nodiscard]] ObjectId id() const { return id_; }
  explicit operator bool() const { return id_ != ObjectId::kNull; }
  bool operator==(const Ptr&) const = default;

 private:
  ObjectId id_ = ObjectId::kNull;
};

// An object and its micro-buffer.
template <typename T>
struct Opened {
  Ptr<T> ptr;
  T* object = nullptr;

  T* operator->() const { return object; }
};

namespace internal {

template <Persistent T>
absl::StatusOr<const T*> As(const absl::StatusOr<ObjectView>& view) {
  if (!view.ok()) return view.status();
  if (view->type != T::kTypeNumber || view->bytes.size() < sizeof(T)) {
    return absl::FailedPreconditionError("the object is not of the pointer's type");
  }
  return reinterpret_cast<const T*>(view->bytes.data());
}

}  // namespace internal

template <Persistent T>
absl::StatusOr<Opened<T>> New(Transaction& transaction) {
  const absl::StatusOr<NewObject> made = transaction.Allocate(sizeof(T), T::kTypeNumber);
  if (!made.ok()) return made.status();
  return Opened<T>{Ptr<T>(made->id), reinterpret_cast<T*>(made->bytes.data())};
}

// `source` is a Pool or a Transaction.
template <Persistent T, typename Source>
absl::StatusOr<const T*> Get(Source& source, Ptr<T> ptr) {
  return internal::As<T>(source.Get(ptr.id()));
}

template <Persistent T>
absl::StatusOr<T*> Open(Transaction& transaction, Ptr<T> ptr) {
  const absl::StatusOr<std::span<std::byte>> bytes = transaction.Open(ptr.id());
  if (!bytes.ok()) return bytes.status();
  const absl::StatusOr<const T*> typed = Get(transaction, ptr);
  if (!typed.ok()) return typed.status();
  return reinterpret_cast<T*>(bytes->data());
}

// The pool's root object, which the first call makes. Call it before other threads use the pool.
template <Persistent T>
absl::StatusOr<Ptr<T>> Root(Pool& pool) {
  if (pool.root() == ObjectId::kNull) {
    Transaction transaction(pool);
    const absl::StatusOr<Opened<T>> root = New<T>(transaction);
    if (!root.ok()) return root.status();
    transaction.SetRoot(root->ptr.id());
    if (absl::Status status = transaction.Commit(); !status.ok()) return status;
  }
  const Ptr<T> root(pool.root());
  if (absl::Status status = Get(pool, root).status(); !status.ok()) return status;
  return root;
}

// One object opened outside any transaction. Destroying it without Commit drops the changes.
template <Persistent T>
class SingleObject {
 public:
  static absl::StatusOr<SingleObject> Open(Pool& pool, Ptr<T> ptr) {
    auto transaction = std::make_unique<Transaction>(pool);
    const absl::StatusOr<T*> object = pangolin::Open(*transaction, ptr);
    if (!object.ok()) return object.status();
    return SingleObject(std::move(transaction), *object);
  }

  T* operator->() const { return object_; }
  T& operator*() const { return *object_; }

  // The micro-buffer is gone afterwards.
  absl::Status Commit() {
    object_ = nullptr;
    return transaction_->Commit();
  }

 private:
  SingleObject(std::unique_ptr<Transaction> transaction, T* object)
      : transaction_(std::move(transaction)), object_(object) {}

  std::unique_ptr<Transaction> transaction_;
  T* object_;
};

}  // namespace pangolin
