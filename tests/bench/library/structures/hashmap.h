// A chained hash table that is resized within one transaction.
#pragma once

#include <vector>

#include "tests/bench/library/structures/objects.h"

namespace pangolin::bench {

template <typename Tx>
class Hashmap {
 public:
  static constexpr const char* kName = "hashmap";
  static constexpr uint64_t kObjectBytes = 40;
  // Most of this is room for the tables, and for the log of a resize.
  static uint64_t MaxObjects(uint64_t keys) { return 5 * keys; }

  explicit Hashmap(Objects<Tx> objects) : objects_(objects) {
    Header header{.buckets = kMinBuckets};
    objects_.template NewZeroed<Ref>(header.table, kMinBuckets);
    header_ = objects_.New(header);
  }

  bool Insert(const Item& item) {
    Header header = objects_.template Get<Header>(header_);
    if (header.count >= 2 * header.buckets) Resize(header, 2 * header.buckets);
    const Search search = Seek(header, item.key);
    if (search.ref) {
      objects_.Set({search.ref, 0}, item);
      return false;
    }
    objects_.Set(BucketOf(header, item.key), objects_.New(Entry{item, search.first}));
    objects_.Set({header_, offsetof(Header, count)}, header.count + 1);
    return true;
  }

  bool Remove(uint64_t key) {
    Header header = objects_.template Get<Header>(header_);
    if (header.buckets > kMinBuckets && header.count < header.buckets / 4) {
      Resize(header, header.buckets / 2);
    }
    const Search search = Seek(header, key);
    if (!search.ref) return false;
    objects_.Set(search.link, search.entry->next);
    objects_.Free(search.ref);
    objects_.Set({header_, offsetof(Header, count)}, header.count - 1);
    return true;
  }

  std::optional<uint64_t> Find(uint64_t key) {
    const Search search = Seek(objects_.template Get<Header>(header_), key);
    return search.ref ? std::optional(search.entry->item.value) : std::nullopt;
  }

 private:
  // A million keys double this to 655,360 buckets, which is the paper's table of 10 MB.
  static constexpr uint64_t kMinBuckets = 10;

  struct Entry {
    Item item;
    Ref next;
  };
  static_assert(sizeof(Entry) == kObjectBytes);
  struct Header {
    Ref table;
    uint64_t buckets;
    uint64_t count;
  };
  struct Search {
    Ref first;   // of the chain
    Place link;  // holds `ref`
    Ref ref;
    const Entry* entry;
  };

  static uint64_t IndexOf(uint64_t key, uint64_t buckets) {
    return (Scatter(key) >> 32) * buckets >> 32;
  }
  static Place BucketOf(const Header& header, uint64_t key) {
    return {header.table, IndexOf(key, header.buckets) * sizeof(Ref)};
  }

  Search Seek(const Header& header, uint64_t key) {
    Search search{.link = BucketOf(header, key)};
    search.first = search.ref = *objects_.template GetPart<Ref>(search.link);
    while (search.ref) {
      search.entry = &objects_.template Get<Entry>(search.ref);
      if (search.entry->item.key == key) break;
      search.link = {search.ref, offsetof(Entry, next)};
      search.ref = search.entry->next;
    }
    return search;
  }

  // Keeps entries in their order, so that most of their links need not be written.
  void Resize(Header& header, uint64_t buckets) {
    struct Tail {
      Ref ref;
      Ref next;  // as it is stored
    };
    const auto link = [&](const Tail& tail, Ref next) {
      if (tail.next != next) objects_.Set({tail.ref, offsetof(Entry, next)}, next);
    };
    const Header old = header;
    const Ref* old_table = objects_.template GetPart<Ref>({old.table, 0}, old.buckets);
    Ref* table = objects_.template NewZeroed<Ref>(header.table, buckets);
    std::vector<Tail> tails(buckets);
    for (uint64_t bucket = 0; bucket < old.buckets; ++bucket) {
      for (Ref ref = old_table[bucket]; ref;) {
        const Entry entry = objects_.template Get<Entry>(ref);
        const uint64_t index = IndexOf(entry.item.key, buckets);
        if (tails[index].ref) {
          link(tails[index], ref);
        } else {
          table[index] = ref;
        }
        tails[index] = {ref, entry.next};
        ref = entry.next;
      }
    }
    for (const Tail& tail : tails) link(tail, Ref{});
    objects_.Free(old.table);
    header.buckets = buckets;
    objects_.Set({header_, 0}, header);
  }

  Objects<Tx> objects_;
  Ref header_{};
};

}  // namespace pangolin::bench
