// The backup file: what docs/backup.md says of it holds, and no damage to it passes.
#include <fstream>
#include <sstream>

#include <absl/strings/str_join.h>

#include "tests/backup/backup_testing.h"

namespace pangolin::test {
namespace {

// Writes files as the documentation describes them, with none of the engine's code.
class Forge {
 public:
  explicit Forge(uint32_t version = 1, uint32_t features = 0) {
    Checked("PGL-BKUP" + Number(version, 4) + Number(features, 4));
  }

  static std::string Number(uint64_t value, size_t bytes) {
    std::string out;
    for (size_t i = 0; i < bytes; ++i) out.push_back(static_cast<char>(value >> 8 * i));
    return out;
  }
  static std::string Entry(uint8_t kind, const std::string& body) {
    return Number(kind, 1) + Number(body.size(), 3) + body;
  }
  static std::string Begin(uint64_t id = 7, const std::string& extra = "") {
    return Entry(1, Number(id, 8) + Number(1234, 8) + Number(99, 8) + Number(kMinPoolBytes, 8) +
                        Number(2, 8) + "uuid" + std::string(36, '\0') + extra);
  }
  static std::string Record(const std::string& key, const std::string& start, uint64_t value_bytes,
                            uint64_t version = 5) {
    return Entry(2, Number(version, 8) + Number(8000, 8) + Number(value_bytes, 4) +
                        Number(key.size(), 4) + key + start);
  }
  static std::string End(uint64_t keys, uint64_t lost_keys = 0, uint64_t lost_ranges = 0) {
    return Entry(7, Number(keys, 8) + Number(lost_keys, 8) + Number(lost_ranges, 8));
  }

  Forge& Frame(const std::string& payload) {
    Checked(Number(payload.size(), 4) + Number(~payload.size(), 4) + payload);
    return *this;
  }
  [[nodiscard]] std::string File() const { return absl::StrJoin(parts, ""); }

  std::vector<std::string> parts;

 private:
  void Checked(const std::string& bytes) {
    for (const char byte : bytes) {
      crc_ ^= static_cast<uint8_t>(byte);
      for (int bit = 0; bit < 8; ++bit) crc_ = crc_ >> 1 ^ (crc_ & 1) * 0xc96c5795d7870f42;
    }
    parts.push_back(bytes + Number(~crc_, 8));
  }

  uint64_t crc_ = ~uint64_t{0};
};

std::string Refusal(const std::string& file) { return Decode(file).status().ToString(); }

// Frames 2 to 4 are alike, so that nothing but the checks can tell a wrong order of them.
Forge Sample(uint64_t id) {
  Forge made;
  made.Frame(Forge::Begin(id) + Forge::Record("key", "", 3));
  for (const char* part : {"a", "b", "c"}) made.Frame(Forge::Entry(3, part));
  return made.Frame(Forge::End(1));
}

TEST(BackupFile, EveryKindOfEntryIsReadWhereverFramesCutIt) {
  const std::string entries = Forge::Begin(7, "a later field") + Forge::Record("b", "va", 5) +
                              Forge::Entry(200, "optional") + Forge::Entry(3, "lue") +
                              Forge::Record("c", "half", 9) + Forge::Entry(4, "") +
                              Forge::Entry(5, "c") + Forge::Entry(6, Forge::Number(1, 4) + "dzz") +
                              Forge::Record("a", "", 0) + Forge::End(2, 1, 1);
  for (size_t frame_bytes = 1; frame_bytes <= entries.size(); ++frame_bytes) {
    Forge made;
    for (size_t at = 0; at < entries.size(); at += frame_bytes) {
      made.Frame(entries.substr(at, frame_bytes));
    }
    const Contents contents = Must(Decode(made.File()));
    ASSERT_TRUE(contents.records == (RawStore{{"a", {"", 5, 8000}}, {"b", {"value", 5, 8000}}}));
    ASSERT_THAT(contents.report.lost_keys, testing::ElementsAre("c"));
    ASSERT_THAT(contents.report.lost_ranges, testing::ElementsAre(testing::Pair("d", "zz")));
    ASSERT_EQ(contents.report.source_uuid, "uuid");
    ASSERT_EQ(contents.report.taken_unix_millis, 1234);
  }
}

using BackupFileTest = StoreInMemory;

TEST_F(BackupFileTest, EveryCutAndEveryFlippedBitIsRefused) {
  Simulate(64);
  PutMany(0, 10, 20);
  for (std::string file : {BackUp(*store_), Sample(1).File()}) {
    ASSERT_OK(Decode(file));
    EXPECT_THAT(Refusal(""), HasSubstr("is empty"));
    EXPECT_THAT(Refusal(file + '\0'), HasSubstr("more follows its end"));
    EXPECT_THAT(Refusal(file + file), HasSubstr("more follows its end"));
    for (size_t size = 1; size < file.size(); ++size) {
      ASSERT_THAT(Refusal(file.substr(0, size)), HasSubstr("cut short")) << size;
    }
    for (size_t bit = 0; bit < 8 * file.size(); ++bit) {
      file[bit / 8] = static_cast<char>(file[bit / 8] ^ 1 << bit % 8);
      ASSERT_THAT(Refusal(file), HasSubstr(bit < 64 ? "not a Pangolin backup" : "is damaged"));
      file[bit / 8] = static_cast<char>(file[bit / 8] ^ 1 << bit % 8);
    }
  }
}

TEST(BackupFile, FramesThatAreSwappedRepeatedDroppedOrForeignAreRefused) {
  const Forge good = Sample(1);
  const auto expect_refused = [&](const auto& change) {
    Forge made = good;
    change(made.parts);
    EXPECT_CODE(Decode(made.File()), kDataLoss);
  };
  for (size_t i = 1; i < good.parts.size(); ++i) {
    expect_refused([&](auto& parts) { parts.erase(parts.begin() + i); });
    expect_refused([&](auto& parts) { parts.insert(parts.begin() + i, good.parts[i]); });
    expect_refused([&](auto& parts) { parts[i] = Sample(2).parts[i]; });
    for (size_t j = 1; j < i; ++j) {
      expect_refused([&](auto& parts) { std::swap(parts[i], parts[j]); });
      expect_refused([&](auto& parts) { parts[i] = parts[j]; });
    }
  }
}

TEST(BackupFile, NonsenseWithGoodChecksumsIsRefused) {
  const std::string begin = Forge::Begin();
  const std::string record = Forge::Record("k", "v", 1);
  const std::vector<std::pair<std::string, std::string>> cases{
      {record + Forge::End(1), "no beginning"},
      {Forge::Entry(1, "short"), "no beginning"},
      {begin + begin, "out of place"},
      {begin + Forge::Entry(3, "more"), "out of place"},
      {begin + Forge::Entry(127, ""), "unknown"},
      {begin + Forge::Number(0xffffff02, 4), "entry is too long"},
      {begin + Forge::Entry(2, "short"), "impossible"},
      {begin + Forge::Record("", "v", 1), "impossible"},
      {begin + Forge::Record(std::string(kMaxKeyBytes + 1, 'k'), "v", 1), "impossible"},
      {begin + Forge::Record("k", "v", kMaxValueBytes + 1), "impossible"},
      {begin + Forge::Record("k", "v", 1, 0), "impossible"},
      {begin + Forge::Record("k", "v", 1, 100), "impossible"},
      {begin + Forge::Record("k", "vv", 1), "value is too long"},
      {begin + Forge::Record("k", "v", 2) + Forge::End(1), "unfinished"},
      {begin + Forge::Entry(6, Forge::Number(2, 4) + "k"), "impossible"},
      {begin + record + Forge::End(2), "totals"},
      {begin + record + Forge::End(1, 1), "totals"},
      {begin + Forge::End(0) + record, "after the last"}};
  for (const auto& [entries, message] : cases) {
    EXPECT_THAT(Refusal(Forge().Frame(entries).File()), HasSubstr(message));
  }
  for (const uint64_t length : {uint64_t{0}, kMiB + 1, 4 * kGiB - 1}) {
    EXPECT_THAT(Refusal(Forge().File() + Forge::Number(length, 4) + Forge::Number(~length, 4)),
                HasSubstr("no frame has such a length"));
  }
  const ScratchFolder folder("/dev/shm");
  const std::string twice = Forge().Frame(begin + record + record + Forge::End(2)).File();
  EXPECT_THAT(RestoreBytes(twice, folder.File("pool")).status().ToString(), HasSubstr("twice"));
  EXPECT_TRUE(std::filesystem::is_empty(folder.path()));
}

TEST(BackupFile, OneFromANewerReleaseIsToldFromADamagedOne) {
  EXPECT_THAT(Refusal(Forge(2).File()), HasSubstr("format version 2"));
  EXPECT_THAT(Refusal(Forge(1, 4).File()), HasSubstr("newer release"));
  EXPECT_THAT(Refusal("PANGOLIN and so on"), HasSubstr("a pool, not a backup"));
}

// The file was written by the release that introduced version 1. It must never be made anew.
TEST(BackupFile, Version1IsRestored) {
  std::ostringstream file;
  file << std::ifstream(PANGOLIN_FIXTURES "/v1.backup", std::ios::binary).rdbuf();
  const ScratchFolder folder("/dev/shm");
  const RestoreReport report = Must(RestoreBytes(file.str(), folder.File("pool")));
  EXPECT_THAT(report.lost_keys, testing::ElementsAre("lost"));
  EXPECT_THAT(report.lost_ranges, testing::ElementsAre(testing::Pair("x", "")));
  const auto store = OpenRestored(folder.File("pool"));
  std::string pieces;
  while (pieces.size() < 9000) pieces += std::to_string(pieces.size());
  const RawStore expected{{std::string("\0\xff", 2), {"", 1, 0}},
                          {"expiring", {"soon", 2, 4'000'000'001'000}},
                          {"pieces", {pieces, 3, 0}},
                          {"replaced", {"old", 4, 0}}};
  EXPECT_TRUE(Must(CheckNow(*store)) == expected);
  EXPECT_GT(Must(store->Put("new", "")), 8 + (uint64_t{1} << 44));
}

}  // namespace
}  // namespace pangolin::test
