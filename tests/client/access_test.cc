// What Client::Create refuses to send, and what a server's refusal means for a write.
#include <gmock/gmock.h>

#include "client/address.h"
#include "tests/client/client_testing.h"
#include "tests/client/mock_server.h"

namespace pangolin::client {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

TEST(AccessTest, OnlyAddressesThatCannotLeaveTheMachineAreLocal) {
  for (const char* address :
       {"127.0.0.1:1", "127.9.8.7", "[::1]:1", "[0::1]", "localhost", "LocalHost:1", "unix:s"}) {
    EXPECT_TRUE(IsLocal(address)) << address;
  }
  for (const char* address : {"0.0.0.0:1", "192.0.2.127", "[::]:1", "[2001:db8::1]",
                              "127.0.0.1.example", "localhost.example:1", "unix.example:1"}) {
    EXPECT_FALSE(IsLocal(address)) << address;
  }
}

// Create does not connect.
TEST(AccessTest, ATokenLeavesTheMachineOnlyEncryptedOrWithLeave) {
  const std::string address = "0.0.0.0:1";
  EXPECT_CODE(Client::Create({.address = address, .token = "t"}), kInvalidArgument);
  EXPECT_OK(Client::Create({.address = address}));
  EXPECT_OK(Client::Create({.address = address, .tls = TlsOptions(), .token = "t"}));
  EXPECT_OK(Client::Create({.address = address, .token = "t", .allow_token_in_clear = true}));
}

TEST(AccessTest, MalformedCredentialsAreRefusedAndNotQuoted) {
  for (const Options& options :
       {Options{.token = "secret\n"}, Options{.tls = TlsOptions{.ca_pem = "secret.pem"}},
        Options{.tls = TlsOptions{.key_pem = "secret"}}}) {
    const absl::Status status = Client::Create(options).status();
    EXPECT_CODE(status, kInvalidArgument);
    EXPECT_THAT(std::string(status.message()), Not(HasSubstr("secret")));
  }
}

TEST(AccessTest, OnlyAStreamRefusedFromTheStartPromisesThatNothingWasWritten) {
  const test::MockServer server({.pipeline = [](size_t number, v1::PipelineResponse&) {
    return number == 1 ? absl::OkStatus() : absl::UnauthenticatedError("unknown token");
  }});
  const auto client = Connect(server.address());
  EXPECT_CODE(client->Put("refused", ""), kUnauthenticated);
  ASSERT_OK(client->Put("accepted", ""));
  EXPECT_CODE(client->Put("cut off", ""), kUnavailable);
  EXPECT_CODE(client->Put("refused again", ""), kUnauthenticated);
}

}  // namespace
}  // namespace pangolin::client
