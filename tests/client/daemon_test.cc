// The client against the real server.
#include "tests/client/daemon.h"

#include <sys/stat.h>

#include <array>
#include <atomic>
#include <latch>
#include <map>
#include <thread>

#include <absl/strings/str_cat.h>
#include <absl/time/clock.h>
#include <gmock/gmock.h>

#include "tests/client/relay.h"

namespace pangolin::client {
namespace {

using namespace std::chrono_literals;
using test::Must;
using ::testing::ElementsAre;

class DaemonTest : public testing::Test {
 protected:
  std::vector<std::string> ScanKeys(const ScanOptions& options) {
    std::vector<std::string> keys;
    EXPECT_OK(client_->Scan(options, [&](std::string key, const Record&) {
      keys.push_back(std::move(key));
      return true;
    }));
    return keys;
  }

  test::Daemon daemon_;
  std::unique_ptr<Client> client_ = Connect(daemon_.address());
};

TEST_F(DaemonTest, AnyBytesRoundTripAndEmptyIsNotMissing) {
  const std::string key(kMaxKeyBytes, '\0');
  EXPECT_FALSE(Must(client_->Get(key)).has_value());
  for (const std::string& value : {std::string("\0\xff\n", 3), std::string()}) {
    const uint64_t version = Must(client_->Put(key, value));
    const Record record = Found(client_->Get(key));
    EXPECT_EQ(record.value, value);
    EXPECT_EQ(record.version, version);
  }
  EXPECT_TRUE(Must(client_->Delete(key)));
  EXPECT_FALSE(Must(client_->Delete(key)));
}

TEST_F(DaemonTest, NoSocketTakesTheNumberOfAClosedStream) {
  // One client is made before the streams close and connects afterwards, and one is made after.
  const std::unique_ptr<Client> early = Connect(daemon_.address());
  const std::array saved = {dup(0), dup(1), dup(2)};
  std::vector<bool> reserved;
  for (const bool made_early : {true, false}) {
    for (int fd = 0; fd < 3; ++fd) close(fd);
    const std::unique_ptr<Client> late = made_early ? nullptr : Connect(daemon_.address());
    const bool served = (made_early ? early : late)->Put("k", "v").ok();
    for (int fd = 0; fd < 3; ++fd) {
      struct stat about {};
      reserved.push_back(served && fstat(fd, &about) == 0 && S_ISDIR(about.st_mode) &&
                         write(fd, "x", 1) < 0);
      dup2(saved.at(fd), fd);
    }
  }
  for (const int fd : saved) close(fd);
  EXPECT_THAT(reserved, testing::Each(true));
}

TEST_F(DaemonTest, AWriteFromABrokenConnectionNeverLandsAfterANewerOne) {
  for (const bool older_is_txn : {false, true}) {
    for (const bool newer_is_txn : {false, true}) {
      SCOPED_TRACE(absl::StrCat("older is a Txn: ", older_is_txn, ", newer: ", newer_is_txn));
      test::Relay relay(daemon_.address().substr(sizeof "unix"), "the older value");
      const std::unique_ptr<Client> client = Connect(relay.address(), {.wait_for_server = true});
      const auto write = [&](bool as_txn, const std::string& value) {
        return as_txn ? client->Txn({Operation::Put("k", value)}).status()
                      : client->Put("k", value).status();
      };
      ASSERT_OK(write(older_is_txn, "first"));
      EXPECT_CODE(write(older_is_txn, "the older value"), kUnavailable);
      // It may meet the old connection before that is quite closed.
      absl::Status newer = absl::UnavailableError("");
      for (int i = 0; i < 1000 && !newer.ok(); ++i) newer = write(newer_is_txn, "newer");
      ASSERT_OK(newer);
      EXPECT_TRUE(relay.Deliver("given up"));
      ASSERT_EQ(Found(client_->Get("k")).value, "newer");
    }
  }
}

TEST_F(DaemonTest, ConditionsGuardWrites) {
  const uint64_t first = Must(client_->Put("k", "1", {.expected_version = 0}));
  EXPECT_CODE(client_->Put("k", "2", {.expected_version = 0}), kAborted);
  const uint64_t second = Must(client_->Put("k", "3", {.expected_version = first}));
  EXPECT_CODE(client_->Delete("k", {.expected_version = first}), kAborted);
  EXPECT_EQ(Found(client_->Get("k")).value, "3");
  EXPECT_TRUE(Must(client_->Delete("k", {.expected_version = second})));
}

TEST_F(DaemonTest, KeysExpire) {
  const uint64_t before = absl::ToUnixMillis(absl::Now());
  ASSERT_OK(client_->Put("brief", "v", {.ttl = 1ms}));
  ASSERT_OK(client_->Put("hour", "v", {.ttl = 1h}));
  ASSERT_OK(client_->Put("ages", "v", {.ttl = std::chrono::milliseconds::max()}));
  std::this_thread::sleep_for(5ms);
  EXPECT_THAT(ScanKeys({}), ElementsAre("ages", "hour"));
  const uint64_t expiry = Found(client_->Get("hour")).expire_unix_millis;
  EXPECT_GE(expiry, before + 3'600'000);
  EXPECT_LE(expiry, absl::ToUnixMillis(absl::Now()) + 3'600'000);
}

TEST_F(DaemonTest, ATransactionIsWholeOrAbsent) {
  const uint64_t version = Must(client_->Put("a", "1"));
  const std::vector<Result> results =
      Must(client_->Txn({Operation::Check("a", version), Operation::Put("b", "2"),
                         Operation::Get("b"), Operation::Delete("a"), Operation::Get("a")}));
  ASSERT_EQ(results.size(), 5);
  EXPECT_EQ(results[2].record.value, "2");
  EXPECT_EQ(results[2].record.version, results[1].record.version);
  EXPECT_TRUE(results[3].found);
  EXPECT_FALSE(results[4].found);

  EXPECT_CODE(client_->Txn({Operation::Put("c", "3"), Operation::Check("a", version)}), kAborted);
  EXPECT_THAT(ScanKeys({}), ElementsAre("b"));
}

TEST_F(DaemonTest, ScansKeepToTheirBoundsAcrossPages) {
  const std::string value(400'000, 'v');
  for (const char* key : {"a", "b1", "b2", "b3", "b4", "c"}) ASSERT_OK(client_->Put(key, value));
  EXPECT_THAT(ScanKeys({.prefix = "b"}), ElementsAre("b1", "b2", "b3", "b4"));
  EXPECT_THAT(ScanKeys({.start_key = "b3", .end_key = "c"}), ElementsAre("b3", "b4"));
  EXPECT_THAT(ScanKeys({.limit = 3, .reverse = true}), ElementsAre("c", "b4", "b3"));
  for (const bool keys_only : {false, true}) {
    size_t bytes = 0;
    EXPECT_OK(client_->Scan({.keys_only = keys_only}, [&](const auto&, const Record& record) {
      bytes += record.value.size();
      return true;
    }));
    EXPECT_EQ(bytes, keys_only ? 0 : 6 * value.size());
  }
}

TEST_F(DaemonTest, TheLargestValuesTravelEvenWhenTheirGetsAreGathered) {
  std::mt19937_64 random(test::Seed());
  const std::string value = test::RandomBytes(random, kMaxValueBytes);
  ASSERT_OK(client_->Put("large", value));
  // Calls made by one callback share a message, whose response cannot hold two such values.
  std::vector<PendingGet> gets(2);
  PendingPut beside;
  client_->GetAsync("other", [&](const auto&) {
    for (PendingGet& get : gets) client_->GetAsync("large", get.callback());
    client_->PutAsync("other", "v", beside.callback());
  });
  for (PendingGet& get : gets) EXPECT_TRUE(Found(get.Wait()).value == value);
  EXPECT_OK(beside.Wait());
  size_t matches = 0;
  EXPECT_OK(client_->Scan({}, [&](const auto&, const Record& record) {
    matches += record.value == value ? 1 : 0;
    return true;
  }));
  EXPECT_EQ(matches, 1);
}

// Makes random calls on keys of its own without waiting, and knows what each must answer.
void RunAgainstModel(Client& client, const std::string& prefix, uint64_t seed) {
  constexpr int kCalls = 5000;
  std::mt19937_64 random(seed);
  std::map<std::string, std::string> model;
  const auto answered = std::make_shared<std::latch>(kCalls);
  for (int i = 0; i < kCalls; ++i) {
    const std::string key = absl::StrCat(prefix, random() % 20);
    const bool present = model.contains(key);
    const uint64_t choice = random() % 5;
    if (choice < 2) {
      model[key] = test::RandomBytes(random, random() % 300);
      client.PutAsync(key, model[key], [answered](const auto& version) {
        EXPECT_OK(version);
        answered->count_down();
      });
    } else if (choice < 4) {
      const std::string value = present ? model[key] : "missing";
      client.GetAsync(key, [answered, value](const auto& record) {
        EXPECT_EQ(Must(record).value_or(Record{.value = "missing"}).value, value);
        answered->count_down();
      });
    } else {
      model.erase(key);
      client.DeleteAsync(key, [answered, present](const auto& found) {
        EXPECT_EQ(Must(found), present);
        answered->count_down();
      });
    }
  }
  answered->wait();
}

TEST_F(DaemonTest, ThreadsShareAClientAndEachSeesItsCallsInOrder) {
  const uint64_t seed = test::Seed();
  client_ = Connect(daemon_.address(), {.max_pending_calls = 500});
  std::vector<std::jthread> threads;
  threads.reserve(4);
  for (int i = 0; i < 4; ++i) {
    threads.emplace_back(RunAgainstModel, std::ref(*client_), absl::StrCat(i, "/"), seed + i);
  }
}

TEST_F(DaemonTest, EveryAnsweredWriteOutlivesKillsAndTheClientCarriesOn) {
  client_ = Connect(daemon_.address(), {.wait_for_server = true, .max_pending_calls = 200});
  std::atomic<int> answered = 0;
  std::vector<std::string> written;  // only callbacks touch it until the client is gone
  std::jthread writer([&](const std::stop_token& stop) {
    for (int i = 0; i < 1'000'000 && !stop.stop_requested(); ++i) {
      const std::string key = absl::StrCat("k", i);
      // A write that was applied and then sent again would find its own key, and abort.
      client_->PutAsync(key, key,
                        [&, key](const auto& version) {
                          if (version.ok()) written.push_back(key);
                          EXPECT_TRUE(version.ok() || absl::IsUnavailable(version.status()))
                              << version.status();
                          answered += version.ok() ? 1 : 0;
                        },
                        {.expected_version = 0});
    }
  });
  const auto await_progress = [&] {
    const int goal = answered + 1000;
    for (int i = 0; i < 30'000 && answered < goal; ++i) std::this_thread::sleep_for(1ms);
    EXPECT_GE(answered, goal);
  };
  for (const int signal : {SIGKILL, SIGTERM, SIGKILL}) {
    await_progress();
    daemon_.Stop(signal);
    daemon_.Start();
  }
  await_progress();
  writer.request_stop();
  writer.join();
  client_ = Connect(daemon_.address());

  const std::vector<std::string> stored = ScanKeys({});
  std::sort(written.begin(), written.end());
  EXPECT_TRUE(std::includes(stored.begin(), stored.end(), written.begin(), written.end()));
}

TEST_F(DaemonTest, AnIdleClientLetsTheServerStopAndFindsItAgain) {
  ASSERT_OK(client_->Put("k", "v"));
  EXPECT_EQ(daemon_.Stop(SIGTERM), 0);
  EXPECT_CODE(client_->Get("k"), kUnavailable);
  daemon_.Start();
  EXPECT_OK(client_->Txn({Operation::Put("other", "v")}));
  EXPECT_EQ(Found(client_->Get("k")).value, "v");
}

}  // namespace
}  // namespace pangolin::client
