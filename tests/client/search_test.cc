// Lists of addresses, and the order in which they are asked for the primary.
#include "client/route/search.h"

#include <gmock/gmock.h>

#include "client/address.h"
#include "tests/client/client_testing.h"

namespace pangolin::client {
namespace {

using namespace std::chrono_literals;

TEST(AddressListTest, EveryMemberIsChecked) {
  for (const char* list : {"a,b", "a:1, [::1]:2 ,c", "unix:s,unix:t", "unix:s,a:1", "a,unix:s"}) {
    EXPECT_OK(CheckAddresses(list)) << list;
  }
  for (const char* list : {",", "a,", ",a", "a,,b", "a,b:99999", "unix:s,t", "unix:/s,/t:1"}) {
    EXPECT_CODE(Client::Create({.address = list}), kInvalidArgument) << list;
  }
  EXPECT_THAT(SplitAddresses("a , b"), testing::ElementsAre("a", "b"));
  EXPECT_THAT(SplitAddresses("unix:a "), testing::ElementsAre("unix:a "));
}

// Create does not connect.
TEST(AddressListTest, ATokenGoesUnencryptedOnlyIfEveryMemberIsLocal) {
  EXPECT_OK(Client::Create({.address = "localhost,unix:s", .token = "t"}));
  EXPECT_CODE(Client::Create({.address = "unix:s,0.0.0.0:1", .token = "t"}), kInvalidArgument);
}

class SearchTest : public testing::Test {
 protected:
  // The present node fails, and the next is returned.
  size_t After(const std::optional<std::string>& hint) {
    step_ = search_.After(step_.node, hint, now_);
    return step_.node;
  }

  Search search_{{"a", "b:1", "C"}};
  Search::Step step_;
  Deadline now_;
};

TEST_F(SearchTest, AHintIsMatchedHoweverItIsSpelled) { EXPECT_EQ(After("c:7379"), 2); }

TEST_F(SearchTest, StaleHintsHideNoNode) {
  EXPECT_EQ(After(std::nullopt), 1);
  EXPECT_EQ(After("a"), 2);
  EXPECT_EQ(step_.pause, 0ms);
  EXPECT_EQ(After("a"), 0);
  EXPECT_GT(step_.pause, 0ms);
  EXPECT_TRUE(step_.direct);
}

TEST_F(SearchTest, ANodeThatKnowsAnUnlistedPrimaryPassesCallsOn) {
  After("");
  After("stranger");
  EXPECT_TRUE(step_.direct);
  EXPECT_EQ(After(std::nullopt), 1);
  EXPECT_FALSE(step_.direct);
  After(std::nullopt);
  EXPECT_TRUE(step_.direct);
}

TEST_F(SearchTest, SoDoesOneThatHasLongNamedAPrimaryOutOfReach) {
  const auto relays_after_a_round = [&] {
    step_ = {};
    After(std::nullopt);
    After("a");
    After("a");
    return !step_.direct;
  };
  EXPECT_FALSE(relays_after_a_round());
  now_ += 6s;
  EXPECT_TRUE(relays_after_a_round());
  search_.Resume();
  EXPECT_TRUE(relays_after_a_round());
  search_.Reset();
  EXPECT_FALSE(relays_after_a_round());
}

TEST_F(SearchTest, RoundsThatReachNobodyGrowPatientAndPauseWithinBounds) {
  After(std::nullopt);
  EXPECT_FALSE(step_.patient);
  for (int i = 1; i < 300; ++i) After(std::nullopt);
  EXPECT_TRUE(step_.patient);
  EXPECT_EQ(step_.pause, 200ms);
  for (int i = 0; i < 3; ++i) After("");
  EXPECT_FALSE(step_.patient);
}

}  // namespace
}  // namespace pangolin::client
