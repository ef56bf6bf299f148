// Commits that end out of order, or not at all.
#include <future>

#include "engine/kv/history/feed.h"
#include "engine/kv/store_impl.h"
#include "tests/watch/watch_testing.h"

namespace pangolin::test {
namespace {

using FeedOrder = WatchedStore;

// Stalling ends the wait, which shows that there was one without any timing.
TEST_F(FeedOrder, NoCommitTakesTheBlocksOfOneThatIsStillRunning) {
  kv::Feed feed(kMiB);
  feed.Begin({1, 0, 1}, 1, 100);
  const kv::Feed::Ticket first = Must(feed.Reserve(10, true));
  const kv::Feed::Ticket second = Must(feed.Reserve(90, true));
  auto third = std::async(std::launch::async, [&] { return feed.Reserve(5, true); });
  feed.Settle(first, nullptr);
  EXPECT_EQ(Must(third.get()).first, second.end);
  auto fourth = std::async(std::launch::async, [&] { return feed.Reserve(6, true); });
  feed.Stall(absl::UnavailableError("the second may be there"));
  EXPECT_CODE(fourth.get(), kUnavailable);
}

TEST_F(FeedOrder, NothingIsShownPastACommitWhoseSyncFailed) {
  Open(kBandBytes);
  const auto watcher = Watch();
  const std::string before = Must(watcher->Next()).position;
  media_->FailFencesAfter(0);
  EXPECT_CODE(store_->Put("unknown", "1"), kUnavailable);
  EXPECT_EQ(Must(watcher->Next()).position, before);

  // As by another writer, whose fence had succeeded.
  kv::Feed& feed = store_->impl().history.feed();
  const kv::Feed::Ticket later = Must(feed.Reserve(1, true));
  feed.NotePublished(later);
  feed.Settle(later, nullptr);
  EXPECT_CODE(watcher->Next(), kUnavailable);
  EXPECT_CODE(Watcher::Start(*store_), kUnavailable);
}

}  // namespace
}  // namespace pangolin::test
