// What the client sends, and what it does when a server stalls, breaks off or talks nonsense.
#include <atomic>
#include <latch>
#include <thread>

#include <absl/synchronization/notification.h>
#include <gmock/gmock.h>

#include "tests/client/client_testing.h"
#include "tests/client/mock_server.h"

namespace pangolin::client {
namespace {

using namespace std::chrono_literals;
using test::MockServer;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

template <typename T>
std::string MessageOf(const absl::StatusOr<T>& result) {
  return std::string(result.status().message());
}

// An address on which a server has just stopped listening.
std::string DeadAddress() { return MockServer().address(); }

// Holds back the answer to the first message, so that a test knows what is in flight.
class StalledServerTest : public testing::Test {
 protected:
  void TearDown() override {
    if (!released_.HasBeenNotified()) released_.Notify();
  }

  void Stall(const Options& options = {}) {
    client_ = Connect(server_.address(), options);
    client_->PutAsync("first", "", first_.callback());
    arrived_.WaitForNotification();
  }

  absl::Notification arrived_;
  absl::Notification released_;
  absl::Status ending_;  // what the first message gets once it is released
  MockServer server_{{.pipeline = [this](size_t number, v1::PipelineResponse&) {
    if (number > 0) return absl::OkStatus();
    arrived_.Notify();
    released_.WaitForNotification();
    return ending_;
  }}};
  PendingPut first_;
  std::unique_ptr<Client> client_;
};

TEST(GatheringTest, ALoneCallTravelsAlone) {
  const MockServer server;
  const auto client = Connect(server.address());
  ASSERT_OK(client->Put("a", "1"));
  EXPECT_EQ(Found(client->Get("b")).value, "b");
  ASSERT_OK(client->Delete("c"));
  EXPECT_THAT(server.Messages(), ElementsAre(ElementsAre("a"), ElementsAre("b"), ElementsAre("c")));
}

TEST_F(StalledServerTest, WaitingCallsShareMessagesInOrderAndGetTheirOwnAnswers) {
  Stall();
  std::vector<std::string> keys = {"first"};
  std::vector<PendingGet> gets(12000);
  for (PendingGet& get : gets) {
    keys.push_back(std::to_string(keys.size()));
    client_->GetAsync(keys.back(), get.callback());
  }
  released_.Notify();
  for (size_t i = 0; i < gets.size(); ++i) ASSERT_EQ(Found(gets[i].Wait()).value, keys[i + 1]);
  EXPECT_EQ(server_.Keys(), keys);
  EXPECT_LT(server_.Messages().size(), 20);
  for (const auto& message : server_.Messages()) EXPECT_LE(message.size(), 10000);
}

TEST_F(StalledServerTest, GatheringKeepsMessagesSmall) {
  Stall();
  // Together they are far past the 4 MiB that the mock accepts.
  std::vector<PendingPut> puts(100);
  for (PendingPut& put : puts) client_->PutAsync("k", std::string(300'000, 'v'), put.callback());
  released_.Notify();
  for (PendingPut& put : puts) ASSERT_OK(put.Wait());
}

TEST_F(StalledServerTest, ACallThatTimesOutInTheQueueIsNeverSent) {
  Stall();
  const std::string fills_a_message(size_t{1} << 20, 'v');
  for (int i = 0; i < 8; ++i) client_->PutAsync("filler", fills_a_message, nullptr);
  const auto late = client_->Put("late", "", {}, {.timeout = 20ms});
  EXPECT_CODE(late, kDeadlineExceeded);
  EXPECT_THAT(MessageOf(late), HasSubstr("not sent"));
  released_.Notify();
  ASSERT_OK(client_->Put("last", ""));
  EXPECT_THAT(server_.Keys(), testing::Not(testing::Contains("late")));
}

TEST_F(StalledServerTest, ACallThatTimesOutInFlightDisturbsNoOther) {
  client_ = Connect(server_.address());
  const auto timed_out = client_->Put("first", "", {}, {.timeout = 500ms});
  EXPECT_CODE(timed_out, kDeadlineExceeded);
  EXPECT_THAT(MessageOf(timed_out), HasSubstr("may or may not"));
  PendingGet patient;
  client_->GetAsync("patient", patient.callback(), {.timeout = std::chrono::milliseconds::max()});
  released_.Notify();
  EXPECT_EQ(Found(patient.Wait()).value, "patient");
  EXPECT_THAT(server_.Keys(), ElementsAre("first", "patient"));
}

// Only the end of its stream tells the server that nobody waits for a write.
TEST_F(StalledServerTest, AWriteThatTimesOutInFlightEndsItsStream) {
  client_ = Connect(server_.address());
  client_->PutAsync("first", "", first_.callback(), {}, {.timeout = 500ms});
  arrived_.WaitForNotification();
  // The stream that is stuck would never answer these.
  EXPECT_EQ(Found(client_->Get("in flight")).value, "in flight");
  EXPECT_CODE(first_.Wait(), kDeadlineExceeded);
  EXPECT_OK(client_->Put("later", ""));
}

TEST_F(StalledServerTest, AStreamIsKeptWhileAnotherWriteOnItIsAwaited) {
  Stall();
  EXPECT_CODE(client_->Put("hasty", "", {}, {.timeout = 100ms}), kDeadlineExceeded);
  PendingPut later;
  client_->PutAsync("later", "", later.callback());
  released_.Notify();
  EXPECT_OK(first_.Wait());
  EXPECT_OK(later.Wait());
}

TEST_F(StalledServerTest, TheBoundOnCallsHoldsNewOnesBackUntilThereIsRoom) {
  Stall({.max_pending_calls = 1});
  EXPECT_CODE(client_->Get("refused", {.timeout = 20ms}), kDeadlineExceeded);
  EXPECT_CODE(client_->Txn({Operation::Get("k")}, {.timeout = 20ms}), kDeadlineExceeded);
  const std::jthread waiter([&] { EXPECT_OK(client_->Get("admitted")); });
  released_.Notify();
  ASSERT_OK(client_->Get("admitted"));
  EXPECT_THAT(server_.Keys(), testing::Not(testing::Contains("refused")));
}

TEST_F(StalledServerTest, TheBoundOnBytesAdmitsOneLargerCall) {
  Stall({.max_pending_bytes = 100});
  PendingPut large;
  client_->PutAsync("large", std::string(1000, 'v'), large.callback());
  EXPECT_CODE(client_->Get("refused", {.timeout = 20ms}), kDeadlineExceeded);
  released_.Notify();
  ASSERT_OK(large.Wait());
  ASSERT_OK(client_->Get("after"));
  EXPECT_THAT(server_.Keys(), ElementsAre("first", "large", "after"));
}

TEST_F(StalledServerTest, ABrokenStreamFailsSentWritesAndKeepsQueuedOnes) {
  // From an operation this code would promise that nothing was written.
  ending_ = absl::ResourceExhaustedError("overloaded");
  Stall();
  std::vector<PendingPut> puts(8);
  const std::string fills_a_message(size_t{1} << 20, 'v');
  for (size_t i = 0; i < puts.size(); ++i) {
    client_->PutAsync(std::to_string(i), fills_a_message, puts[i].callback());
  }
  released_.Notify();
  EXPECT_CODE(first_.Wait(), kUnavailable);
  EXPECT_THAT(MessageOf(first_.Wait()), HasSubstr("overloaded; the write may or may not"));
  EXPECT_OK(puts.back().Wait());
  std::vector<std::string> applied = {"first"};
  for (size_t i = 0; i < puts.size(); ++i) {
    if (puts[i].Wait().ok()) applied.push_back(std::to_string(i));
  }
  EXPECT_EQ(server_.Keys(), applied);
}

TEST_F(StalledServerTest, TheDestructorWaitsForCallsAndRefusesNewOnes) {
  Stall();
  Client& client = *client_;
  std::atomic<int> answered = 0;
  absl::Status last;
  std::function<void()> get_again = [&] {
    client.GetAsync("again", [&](const auto& result) {
      last = result.status();
      if (result.ok()) get_again();
    });
  };
  get_again();
  for (int i = 0; i < 100; ++i) {
    client.PutAsync("k", "v", [&](const auto& version) { answered += version.ok() ? 1 : 0; });
  }
  released_.Notify();
  client_.reset();
  EXPECT_EQ(answered, 100);
  EXPECT_CODE(last, kCancelled);
}

TEST(RetryTest, AGetIsSentAgainOnce) {
  const MockServer server({.pipeline = [](size_t number, v1::PipelineResponse&) {
    return number == 1 ? absl::OkStatus() : absl::UnavailableError("stopping");
  }});
  const auto client = Connect(server.address());
  EXPECT_EQ(Found(client->Get("lucky")).value, "lucky");
  EXPECT_CODE(client->Get("unlucky"), kUnavailable);
  EXPECT_THAT(server.Keys(), ElementsAre("lucky", "lucky", "unlucky", "unlucky"));
}

TEST(RetryTest, NoWriteIsSentTwice) {
  std::atomic<int> transactions = 0;
  const MockServer server(
      {.pipeline = [](size_t, v1::PipelineResponse&) { return absl::UnavailableError("stopping"); },
       .txn =
           [&](v1::TxnResponse&) {
             ++transactions;
             return absl::CancelledError("stopping");
           }});
  const auto client = Connect(server.address());
  EXPECT_CODE(client->Put("put", ""), kUnavailable);
  EXPECT_CODE(client->Delete("delete"), kUnavailable);
  EXPECT_CODE(client->Txn({Operation::Put("k", "")}), kUnavailable);
  EXPECT_THAT(server.Keys(), ElementsAre("put", "delete"));
  EXPECT_EQ(transactions, 1);
}

TEST(RetryTest, AGetThatIsRefusedAloneFails) {
  const MockServer server({.pipeline = [](size_t, v1::PipelineResponse& response) {
    for (v1::Result& result : *response.mutable_results()) {
      result.mutable_error()->set_code(static_cast<int>(absl::StatusCode::kResourceExhausted));
    }
    return absl::OkStatus();
  }});
  const auto client = Connect(server.address());
  std::vector<PendingGet> gets(50);
  for (PendingGet& get : gets) client->GetAsync("k", get.callback());
  for (PendingGet& get : gets) EXPECT_CODE(get.Wait(), kResourceExhausted);
  EXPECT_LE(server.Keys().size(), 2 * gets.size());
}

TEST(NonsenseTest, AnAnswerThatDoesNotFitItsRequestIsNeverASuccess) {
  const MockServer server({.pipeline =
                               [](size_t number, v1::PipelineResponse& response) {
                                 if (number == 0) response.add_results()->mutable_put();
                                 if (number == 1) response.mutable_results(0)->mutable_put();
                                 if (number == 2) response.mutable_results(0)->mutable_error();
                                 return absl::OkStatus();
                               },
                           .txn = [](v1::TxnResponse&) { return absl::OkStatus(); }});
  const auto client = Connect(server.address());
  EXPECT_CODE(client->Put("one result too many", ""), kUnavailable);
  EXPECT_CODE(client->Get("a put's result"), kInternal);
  EXPECT_CODE(client->Put("an error with the code for OK", ""), kUnknown);
  EXPECT_CODE(client->Txn({Operation::Get("no result")}), kInternal);
  EXPECT_OK(client->Put("sound", ""));
}

TEST(ConnectionTest, CallsFailWithoutAServerAndWorkAsSoonAsItIsThere) {
  const std::string address = DeadAddress();
  const auto client = Connect(address);
  for (int round = 0; round < 3; ++round) {
    EXPECT_CODE(client->Get("k"), kUnavailable);
    const auto put = client->Put("k", "v");
    EXPECT_CODE(put, kUnavailable);
    EXPECT_THAT(MessageOf(put), testing::AllOf(HasSubstr(address), HasSubstr("not sent")));
    EXPECT_CODE(client->Txn({Operation::Get("k")}), kUnavailable);
    EXPECT_CODE(client->Scan({}, [](auto, auto) { return true; }), kUnavailable);

    const MockServer server({}, address);
    EXPECT_OK(client->Put("back", "v"));
    EXPECT_THAT(server.Keys(), ElementsAre("back"));
  }
}

TEST(ConnectionTest, CallsCanWaitForTheServer) {
  const std::string address = DeadAddress();
  const auto client = Connect(address, {.wait_for_server = true});
  PendingPut put;
  client->PutAsync("patient", "v", put.callback());
  EXPECT_CODE(client->Put("hasty", "v", {}, {.timeout = 50ms}), kDeadlineExceeded);
  const MockServer server({}, address);
  EXPECT_OK(put.Wait());
  EXPECT_THAT(server.Keys(), ElementsAre("patient"));
}

TEST(ConnectionTest, AClientThatStillWaitsForItsServerCanBeDestroyed) {
  PendingGet get;
  Connect(DeadAddress(), {.timeout = 20ms, .wait_for_server = true})->GetAsync("k", get.callback());
  EXPECT_CODE(get.Wait(), kDeadlineExceeded);
}

TEST(CallbackTest, BlockingCallsAreRefusedAndNewCallsAreBounded) {
  const MockServer server;
  const auto client = Connect(server.address(), {.max_pending_calls = 2});
  std::vector<PendingPut> puts(5);
  std::latch made(1);
  client->GetAsync("k", [&](const auto&) {
    EXPECT_CODE(client->Get("k"), kFailedPrecondition);
    EXPECT_CODE(client->Scan({}, [](auto, auto) { return true; }), kFailedPrecondition);
    for (PendingPut& put : puts) client->PutAsync("k", "v", put.callback());
    made.count_down();
  });
  made.wait();
  for (size_t i = 0; i < 4; ++i) EXPECT_OK(puts[i].Wait());
  EXPECT_CODE(puts[4].Wait(), kResourceExhausted);
}

TEST(ValidationTest, BadInputIsRefusedWithoutBeingSent) {
  for (const char* address : {"", ":1", "::1", "unix:", "localhost:0", "localhost:65536"}) {
    EXPECT_CODE(Client::Create({.address = address}), kInvalidArgument) << address;
  }
  for (const char* address : {"localhost", "[::1]", "[::1]:65535", "unix:socket"}) {
    EXPECT_OK(Client::Create({.address = address})) << address;
  }
  EXPECT_CODE(Client::Create({.timeout = 0s}), kInvalidArgument);
  EXPECT_CODE(Client::Create({.max_pending_calls = 0}), kInvalidArgument);
  const MockServer server;
  const auto client = Connect(server.address());
  EXPECT_CODE(client->Get(""), kInvalidArgument);
  EXPECT_CODE(client->Delete(std::string(kMaxKeyBytes + 1, 'k')), kInvalidArgument);
  EXPECT_CODE(client->Put("k", std::string(kMaxValueBytes + 1, 'v')), kInvalidArgument);
  EXPECT_CODE(client->Put("k", "v", {.ttl = -1ms}), kInvalidArgument);
  EXPECT_CODE(client->Txn({{.kind = Operation::Kind::kCheck, .key = "k"}}), kInvalidArgument);
  const Operation half = Operation::Put("k", std::string(size_t{41} << 20, 'v'));
  EXPECT_THAT(MessageOf(client->Txn({half, half})), HasSubstr("the limit of a message"));
  EXPECT_THAT(server.Keys(), testing::IsEmpty());
}

v1::ScanResponse PageOfOne() {
  v1::ScanResponse page;
  page.add_entries()->set_key("k");
  return page;
}

TEST(ScanTest, StoppingEndsTheCallOnTheServer) {
  absl::Notification ended;
  const MockServer server({.scan = [&](const auto& send) {
    while (send(PageOfOne())) {
    }
    ended.Notify();
    return absl::OkStatus();
  }});
  const auto client = Connect(server.address());
  int seen = 0;
  EXPECT_OK(client->Scan({}, [&](auto, auto) { return ++seen < 3; }));
  EXPECT_EQ(seen, 3);
  EXPECT_TRUE(ended.WaitForNotificationWithTimeout(absl::Seconds(30)));
}

TEST(ScanTest, TheTimeoutCountsTheServersTimeAndNotTheVisitors) {
  absl::Notification finished;
  const MockServer server({.scan = [&](const auto& send) {
    for (int i = 0; i < 2; ++i) send(PageOfOne());
    finished.WaitForNotification();
    return absl::OkStatus();
  }});
  int seen = 0;
  const auto slow_visitor = [&](auto, auto) {
    if (++seen == 1) std::this_thread::sleep_for(600ms);
    return true;
  };
  EXPECT_CODE(Connect(server.address())->Scan({}, slow_visitor, {.timeout = 500ms}),
              kDeadlineExceeded);
  EXPECT_EQ(seen, 2);
  finished.Notify();
}

TEST(ScanTest, AnErrorComesAfterTheEntriesBeforeIt) {
  const MockServer server({.scan = [](const auto& send) {
    send(PageOfOne());
    return absl::DataLossError("lost");
  }});
  int seen = 0;
  EXPECT_CODE(Connect(server.address())->Scan({}, [&](auto, auto) { return ++seen > 0; }),
              kDataLoss);
  EXPECT_EQ(seen, 1);
}

}  // namespace
}  // namespace pangolin::client
