// A transaction's micro-buffers of slots, by object.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include <pangolin/object.h>

#include "engine/tx/slot_buffer.h"

namespace pangolin {

// Every access to an object looks here first, and most find nothing. A library's hash map would
// also have to be emptied key by key, or give back its memory, after each transaction.
class SlotBuffers {
 public:
  [[nodiscard]] const SlotBuffer* Find(ObjectId id) const {
    for (uint32_t link = heads_[BucketOf(id)]; link != 0; link = next_[link - 1]) {
      if (IdOf(buffers_[link - 1]) == id) return &buffers_[link - 1];
    }
    return nullptr;
  }
  SlotBuffer* Find(ObjectId id) { return const_cast<SlotBuffer*>(std::as_const(*this).Find(id)); }

  // Moves the others.
  SlotBuffer& Add(const SlotBuffer& buffer) {
    buffers_.push_back(buffer);
    next_.push_back(0);
    if (2 * buffers_.size() <= heads_.size()) {
      Link(buffers_.size() - 1);
    } else {
      heads_.assign(4 * heads_.size(), 0);
      for (size_t index = 0; index < buffers_.size(); ++index) Link(index);
    }
    return buffers_.back();
  }

  void Clear() {
    for (const SlotBuffer& buffer : buffers_) heads_[BucketOf(IdOf(buffer))] = 0;
    buffers_.clear();
    next_.clear();
  }

  std::vector<SlotBuffer>& all() { return buffers_; }

 private:
  static ObjectId IdOf(const SlotBuffer& buffer) { return ObjectId{buffer.slot().range.offset}; }

  [[nodiscard]] size_t BucketOf(ObjectId id) const {
    return static_cast<uint64_t>(id) * 0x9e3779b97f4a7c15 >> 36 & (heads_.size() - 1);
  }
  void Link(size_t index) {
    next_[index] = std::exchange(heads_[BucketOf(IdOf(buffers_[index]))], index + 1);
  }

  std::vector<SlotBuffer> buffers_;
  // Links are an index plus one.
  std::vector<uint32_t> heads_ = std::vector<uint32_t>(256);
  std::vector<uint32_t> next_;
};

}  // namespace pangolin
