#include "tests/support/raw_pool.h"

#include <nmmintrin.h>

#include <algorithm>
#include <cstring>
#include <optional>
#include <stdexcept>
#include <string_view>

#include <absl/strings/str_cat.h>

namespace pangolin::test {
namespace {

constexpr uint64_t kPage = 4096;
constexpr uint64_t kChunk = 65536;

void Require(bool holds, const char* what, uint64_t offset) {
  if (!holds) throw std::runtime_error(absl::StrCat(what, " (at offset ", offset, ")"));
}

template <typename T>
uint64_t Field(std::string_view bytes, uint64_t at) {
  Require(at + sizeof(T) <= bytes.size(), "a field lies outside its object", at);
  T value;
  std::memcpy(&value, bytes.data() + at, sizeof value);
  return value;
}

uint64_t CeilDiv(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit; }

[[gnu::target("sse4.2")]] uint32_t Crc(std::string_view bytes, uint32_t crc) {
  size_t at = 0;
  for (; at + 8 <= bytes.size(); at += 8) {
    uint64_t word = 0;
    std::memcpy(&word, bytes.data() + at, 8);
    crc = _mm_crc32_u64(crc, word);
  }
  for (; at < bytes.size(); ++at) crc = _mm_crc32_u8(crc, bytes[at]);
  return crc;
}

// For at most a slot, so the sums cannot overflow.
uint32_t Adler(std::string_view bytes, uint32_t seed) {
  uint64_t low = seed & 0xffff;
  uint64_t high = seed >> 16;
  for (const char byte : bytes) high += low += static_cast<uint8_t>(byte);
  return low % 65521 | high % 65521 << 16;
}

uint32_t Mix32(uint32_t x) {
  x = (x ^ x >> 16) * 0x85ebca6bU;
  x = (x ^ x >> 13) * 0xc2b2ae35U;
  return x ^ x >> 16;
}

uint64_t Mix64(uint64_t x) {
  for (const uint64_t factor : {0xff51afd7ed558ccdULL, 0xc4ceb9fe1a85ec53ULL}) {
    x = (x ^ x >> 33) * factor;
  }
  return x ^ x >> 33;
}

class PoolChecker {
 public:
  explicit PoolChecker(const Media& media) : media_(media) {}

  RawPool Run() {
    std::string superblock = Read(0, kPage);
    Require(superblock.starts_with("PANGOLIN"), "no magic", 0);
    Require(Field<uint32_t>(superblock, 8) == 2, "not format 2", 0);
    seed_ = Field<uint64_t>(superblock, 48);
    const uint64_t mirror = Field<uint64_t>(superblock, 56);
    const uint64_t log_bytes = Field<uint64_t>(superblock, 64);
    rows_ = Field<uint32_t>(superblock, 76);
    protection_ = Field<uint32_t>(superblock, 84);
    adler_ = Field<uint32_t>(superblock, 88) == 2;
    Mirrored(0, 5 * kPage + (protection_ >= 1 ? log_bytes : 0), mirror);
    const uint64_t checksum = Field<uint32_t>(superblock, 12);
    superblock.replace(12, 4, 4, '\0');
    Require(checksum == ~Crc(superblock, ~0U), "wrong superblock checksum", 0);

    const std::string checkpoint = StatePage(kPage);
    Require(Field<uint16_t>(StatePage(3 * kPage), 80) == 0, "a free is still deferred", 3 * kPage);
    for (uint64_t i = 0; i < 16; ++i)
      pool_.anchors.push_back(Field<uint64_t>(checkpoint, 48 + 8 * i));
    uint64_t start = 0;
    for (uint64_t zone = 0; zone < Field<uint32_t>(checkpoint, 44); ++zone) {
      const uint64_t chunks = Field<uint32_t>(checkpoint, 256 + 4 * zone);
      CheckZone(start, chunks, zone == 0 ? 5 * kPage + log_bytes : 0);
      start += chunks * kChunk;
    }
    return std::move(pool_);
  }

 private:
  [[nodiscard]] std::string Read(uint64_t offset, uint64_t length) const {
    std::string bytes(length, '\0');
    Require(media_.Read(offset, std::as_writable_bytes(std::span(bytes))), "a bad page", offset);
    return bytes;
  }

  void Mirrored(uint64_t offset, uint64_t length, uint64_t distance) const {
    Page first;
    Page second;
    for (uint64_t at = offset; at < offset + length; at += kPage) {
      Require(media_.Read(at, first) && media_.Read(at + distance, second), "a bad page", at);
      Require(std::memcmp(first.data(), second.data(), kPage) == 0, "the two copies differ", at);
    }
  }

  [[nodiscard]] uint64_t Sum(uint64_t offset, std::string_view bytes) const {
    return Mix32(Crc(bytes, Mix64(seed_ ^ offset)));
  }

  [[nodiscard]] uint64_t ObjectSum(uint64_t offset, std::string_view bytes) const {
    if (protection_ < 3) return 0;
    return adler_ ? Mix32(Adler(bytes, Mix64(seed_ ^ offset))) : Sum(offset, bytes);
  }

  std::string StatePage(uint64_t offset) const {
    std::string page = Read(offset, kPage);
    Require(page == Read(offset + kPage, kPage), "the two state pages differ", offset);
    Require(Field<uint32_t>(page, 0) == Sum(offset, page.substr(4)), "wrong state checksum",
            offset);
    return page;
  }

  // Returns the slot's state.
  [[nodiscard]] uint64_t CheckSlot(uint64_t offset, std::string_view slot) const {
    const uint64_t hash = Mix64(Mix64(seed_ + offset) ^ Field<uint64_t>(slot, 0));
    Require(Field<uint32_t>(slot, 12) ==
                Mix64(hash ^ (Field<uint32_t>(slot, 8) | slot.size() << 32)) >> 32,
            "wrong header check", offset);
    Require(Field<uint32_t>(slot, 0) == ObjectSum(offset, slot.substr(16)), "wrong checksum",
            offset);
    return Field<uint16_t>(slot, 10);
  }

  void CheckRun(uint64_t offset, std::string_view bytes, uint64_t slot_bytes, uint64_t live) {
    uint64_t counted = 0;
    for (uint64_t at = 0; at < bytes.size(); at += slot_bytes) {
      const std::string_view slot = bytes.substr(at, slot_bytes);
      const uint64_t state = CheckSlot(offset + at, slot);
      Require(state == 1 || state == 2, "a slot is neither live nor dead", offset + at);
      if (state == 2) continue;
      ++counted;
      pool_.objects[offset + at] = {static_cast<uint32_t>(Field<uint32_t>(slot, 4)),
                                    std::string(slot.substr(16, Field<uint16_t>(slot, 8)))};
    }
    Require(counted == live, "the live count is wrong", offset);
    pool_.allocated_bytes += live * slot_bytes;
  }

  void CheckExtent(uint64_t offset, uint64_t chunks) {
    const std::string whole = Read(offset, chunks * kChunk);
    const std::string_view bytes = whole;
    const uint64_t table_bytes = CeilDiv((1 + CeilDiv(chunks * 16, 60)) * 256, kPage) * kPage;
    for (uint64_t at = 0; at < table_bytes; at += 256) {
      Require(CheckSlot(offset + at, bytes.substr(at, 256)) == (at == 0 ? 4 : 5),
              "wrong state in an extent's table", offset + at);
    }
    for (uint64_t at = table_bytes, index = 0; at < bytes.size(); at += kPage, ++index) {
      Require(Field<uint32_t>(bytes, (1 + index / 60) * 256 + 16 + index % 60 * 4) ==
                  ObjectSum(offset + at, bytes.substr(at, kPage)),
              "wrong segment checksum", offset + at);
    }
    pool_.objects[offset] = {static_cast<uint32_t>(Field<uint32_t>(bytes, 4)),
                             whole.substr(table_bytes, Field<uint64_t>(bytes, 16))};
    pool_.allocated_bytes += bytes.size();
  }

  void CheckZone(uint64_t start, uint64_t chunks, uint64_t head_bytes) {
    const uint64_t meta = CeilDiv(head_bytes + 16 * chunks, kChunk);
    const uint64_t row = CeilDiv(chunks - 2 * meta, rows_);
    const uint64_t data_chunks = chunks - 2 * meta - row;
    const uint64_t data = start + (2 * meta + row) * kChunk;
    Mirrored(start + head_bytes, data_chunks * 16, (meta + row) * kChunk);
    const std::string table = Read(start + head_bytes, data_chunks * 16);
    std::vector<uint64_t> columns(row * kChunk / 8);
    Require(media_.Read(start + meta * kChunk, std::as_writable_bytes(std::span(columns))),
            "a bad page in parity", start + meta * kChunk);

    uint64_t extent_left = 0;
    for (uint64_t index = 0; index < data_chunks; ++index, ++chunk_) {
      const uint64_t offset = data + index * kChunk;
      const uint64_t packed = Field<uint64_t>(table, index * 16);
      Require(Field<uint64_t>(table, index * 16 + 8) == Mix64(Mix64(~seed_ ^ chunk_) ^ packed),
              "wrong table check", offset);
      const uint64_t kind = packed & 15;
      const uint64_t first = packed >> 4 & 0xfffff;
      const uint64_t second = packed >> 24 & 0xfffff;
      Require(kind <= 3, "a chunk is unknown", offset);
      Require((extent_left > 0) == (kind == 2 && first > 0), "an extent is cut up", offset);
      if (kind == 0) continue;
      const std::string bytes = Read(offset, kind == 1 ? first * second : kChunk);
      if (kind == 1) CheckRun(offset, bytes, first, packed >> 44);
      if (kind == 2 && first == 0) CheckExtent(offset, second);
      if (kind == 2) extent_left = second - first - 1;
      uint64_t* column = &columns[index % row * kChunk / 8];
      for (uint64_t word = 0; word < bytes.size() / 8; ++word) {
        column[word] ^= LoadAs<uint64_t>(AsBytes(bytes).data() + 8 * word);
      }
    }
    const auto wrong = std::ranges::find_if(columns, [](uint64_t word) { return word != 0; });
    Require(protection_ < 2 || wrong == columns.end(), "a column does not add up",
            start + meta * kChunk + 8 * (wrong - columns.begin()));
  }

  const Media& media_;
  uint64_t seed_ = 0;
  uint64_t rows_ = 0;
  uint64_t protection_ = 0;
  bool adler_ = false;
  uint64_t chunk_ = 0;
  RawPool pool_;
};

class StoreChecker {
 public:
  explicit StoreChecker(RawPool pool) : pool_(std::move(pool)) {}

  RawStore Run(const std::set<uint64_t>& dropped_unread) {
    if (const uint64_t root = pool_.anchors[9] & ~uint64_t{1}; root != 0)
      CheckNode(root, 6, std::nullopt, "", std::nullopt);
    if (pool_.anchors[2] != 0) CheckNode(pool_.anchors[2], 1, std::nullopt, "", std::nullopt);
    for (const auto& [when, link] : entries_) {
      Require(dropped_unread.contains(when.second), "an entry of the expiry index has no record",
              link);
    }
    Require(pool_.anchors[3] == store_.size(), "the key count is wrong", 0);
    Require(pool_.anchors[5] == expiring_, "the count of expiring keys is wrong", 0);
    Require(pool_.anchors[6] == 0, "a draft is left", pool_.anchors[6]);
    CheckDoubts(pool_.anchors[8]);
    if (pool_.anchors[14] != 0) CheckHistory(pool_.anchors[14]);
    if (const uint64_t member = pool_.anchors[0]; member != 0) {
      Require(Own(member, 9).size() == 240, "the membership has the wrong size", member);
    }
    if (!pool_.objects.empty())
      Require(false, "an object has leaked", pool_.objects.begin()->first);
    return std::move(store_);
  }

 private:
  std::string Own(uint64_t offset, uint32_t type) {
    auto owned = pool_.objects.extract(offset);
    Require(!owned.empty(), "an object is missing or owned twice", offset);
    Require(owned.mapped().type == 0x4b560000 + type, "an object has the wrong type", offset);
    return std::move(owned.mapped().bytes);
  }

  void CheckDoubts(uint64_t word) {
    const uint64_t offset = word & ~uint64_t{15};
    Require((word & 9) == 0, "a rebuild is unfinished", offset);
    Require(word == 0 || (word & 2) != 0, "a doubt has no lost range", offset);
    if (offset == 0) return;
    const std::string lists = Own(offset, 5);
    Require(Field<uint16_t>(lists, 0) == 0, "a range is still being rebuilt", offset);
    const uint64_t bounds = 2 * Field<uint16_t>(lists, 2);
    uint64_t at = 4;
    std::string previous;
    for (uint64_t i = 0; i < bounds; ++i) {
      const std::string bound = lists.substr(at + 2, Field<uint16_t>(lists, at));
      Require(i == 0 || previous < bound || (i + 1 == bounds && bound.empty()),
              "the lost ranges are out of order", offset);
      at += 2 + bound.size();
      previous = bound;
    }
    Require(bounds > 0 && at == lists.size(), "a malformed list of lost ranges", offset);
  }

  void CheckHistory(uint64_t offset) {
    const std::string list = Own(offset, 7);
    const uint64_t in_use = Field<uint64_t>(list, 0);
    Require(in_use % 4 == 0 && 8 + 4 * in_use <= list.size(), "a malformed list of runs", offset);
    for (uint64_t place = 0; 8 + 4 * place < list.size(); ++place) {
      const uint64_t run = Field<uint32_t>(list, 8 + 4 * place) * kChunk;
      Require(run != 0 || place >= in_use, "a run of the history is missing", offset);
      for (uint64_t at = run; run != 0 && at < run + kChunk; at += 256) {
        const std::string block = Own(at, 8);
        Require(block.size() == 240, "a block has the wrong size", at);
        Require(Field<uint32_t>(block, 12) == 0 || Field<uint64_t>(block, 0) < pool_.anchors[15],
                "an entry lies past the end of the history", at);
      }
    }
  }

  void CheckRecord(uint64_t link, const std::string& key) {
    const uint64_t offset = link & ~uint64_t{15};
    const std::string record = Own(offset, 2);
    RawEntry entry{"", Field<uint64_t>(record, 0), Field<uint64_t>(record, 8)};
    const uint64_t pieces = Field<uint16_t>(record, 22);
    Require(record.substr(24, Field<uint16_t>(record, 20)) == key, "wrong key in a record", offset);
    Require(link % 16 == (entry.expire_unix_millis != 0 ? 1U : 0U) + (pieces > 0 ? 2U : 0U),
            "wrong flags in a link", offset);
    Require(entry.version > 0 && entry.version <= pool_.anchors[4], "impossible version", offset);
    for (uint64_t i = 0; i < pieces; ++i) {
      const std::string piece = Own(Field<uint64_t>(record, 24 + key.size() + 8 * i), 3);
      Require(Field<uint32_t>(piece, 0) == entry.value.size() &&
                  piece.substr(8, Field<uint16_t>(piece, 4)) == key,
              "a piece is out of place", offset);
      entry.value.append(piece, 8 + key.size());
    }
    entry.value.append(record, 24 + key.size() + 8 * pieces);
    Require(entry.value.size() == Field<uint32_t>(record, 16), "wrong value size", offset);
    Require(store_.empty() || store_.rbegin()->first < key, "keys are out of order", offset);
    if (entry.expire_unix_millis != 0) {
      ++expiring_;
      const auto found = entries_.extract({entry.expire_unix_millis, entry.version});
      Require(found.empty() ? pool_.anchors[9] % 2 == 0 : found.mapped() == offset,
              "the expiry index does not lead to a record", offset);
    }
    store_.emplace_hint(store_.end(), key, std::move(entry));
  }

  void NoteEntry(uint64_t link, const std::string& key) {
    const std::pair when(__builtin_bswap64(Field<uint64_t>(key, 0)),
                         __builtin_bswap64(Field<uint64_t>(key, 8)));
    Require(key.size() == 16 && (entries_.empty() || entries_.rbegin()->first < when),
            "the expiry index is out of order", link);
    entries_[when] = link;
  }

  void CheckNode(uint64_t offset, uint32_t type, std::optional<uint64_t> level,
                 const std::string& lower, const std::optional<std::string>& upper) {
    const std::string node = Own(offset, type);
    const uint64_t count = Field<uint16_t>(node, 0);
    const uint64_t own_level = Field<uint16_t>(node, 2);
    Require(count > 0 && level.value_or(own_level) == own_level, "a malformed node", offset);
    const auto key_at = [&](uint64_t i) {
      const uint64_t cell = Field<uint16_t>(node, 8 + 2 * i);
      return node.substr(cell + 10, Field<uint16_t>(node, cell + 8));
    };
    for (uint64_t i = 0; i < count; ++i) {
      const uint64_t link = Field<uint64_t>(node, Field<uint16_t>(node, 8 + 2 * i));
      const std::string key = own_level > 0 && i == 0 ? lower : key_at(i);
      Require(lower <= key && (!upper || key < *upper), "a key is in the wrong node", offset);
      if (own_level == 0) {
        type == 1 ? CheckRecord(link, key) : NoteEntry(link, key);
      } else {
        CheckNode(link, type, own_level - 1, key, i + 1 < count ? key_at(i + 1) : upper);
      }
    }
  }

  RawPool pool_;
  RawStore store_;
  uint64_t expiring_ = 0;
  std::map<std::pair<uint64_t, uint64_t>, uint64_t> entries_;  // by expiry and version
};

}  // namespace

absl::StatusOr<RawPool> CheckPool(const Media& media) {
  try {
    return PoolChecker(media).Run();
  } catch (const std::exception& error) {
    return absl::DataLossError(error.what());
  }
}

absl::StatusOr<RawStore> CheckStore(const Media& media, const std::set<uint64_t>& dropped_unread) {
  try {
    return StoreChecker(PoolChecker(media).Run()).Run(dropped_unread);
  } catch (const std::exception& error) {
    return absl::DataLossError(error.what());
  }
}

}  // namespace pangolin::test
