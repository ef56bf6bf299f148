// Cuts the changes in a range into pages, and waits for more.
#include <condition_variable>
#include <mutex>
#include <optional>
#include <utility>

#include <pangolin/watch.h>

#include "engine/base/status.h"
#include "engine/kv/store_impl.h"
#include "engine/kv/watch/existing.h"
#include "engine/kv/watch/follower.h"

namespace pangolin {

class Watcher::Impl {
 public:
  Impl(Store::Impl& store, WatchOptions options)
      : history_(store.history),
        clock_(store.committed.clock()),
        keys_only_(options.keys_only),
        on_change_(std::move(options.on_change)),
        may_hold_(std::move(options.may_hold)),
        interest_(std::make_shared<kv::Interest>(
            kv::Interest{kv::KeyRange::Within(options.start_key, options.end_key, options.prefix),
                         [this] { OnChange(); }})),
        follower_(history_) {
    if (options.with_existing) existing_.emplace(store.committed, interest_->range, keys_only_);
    store.committed.HoldStill([&] { history_.feed().Join(interest_); });
  }
  Impl(const Impl&) = delete;
  Impl& operator=(const Impl&) = delete;
  ~Impl() { history_.feed().Leave(*interest_); }

  absl::Status Begin(const std::optional<kv::Position>& after) {
    PGL_ASSIGN_OR_RETURN(const kv::Feed::Marks marks, history_.feed().AwaitPublished());
    if (after) PGL_RETURN_IF_ERROR(history_.Confirm(*after, marks));
    follower_.MoveTo(after.value_or(marks.shown));
    start_ = marks.shown;
    return absl::OkStatus();
  }

  absl::StatusOr<WatchPage> Next(bool may_wait) {
    if (existing_ && !may_wait) return WatchPage{.more = true, .pending = true};
    if (const std::optional<kv::Position> got_to = history_.feed().Wake(*interest_)) {
      follower_.MoveTo(*got_to);
    }
    const Mark before = Here({});
    Draft draft;
    absl::Status status = existing_ ? AddExisting(draft) : AddChanges(draft, may_wait);
    if (status.ok()) status = Admit(draft, draft.bytes);
    // Between two pages it holds no change, however long its client takes.
    follower_.MoveTo(follower_.position());
    if (existing_) existing_->DropPage();
    if (!status.ok()) {
      GoBackTo(before, draft);
      return status;
    }
    if (!existing_ && !in_request_) {
      draft.page.position = follower_.position().Encode();
      draft.page.caught_up =
          !follower_.position().IsBefore(start_) && !std::exchange(caught_up_, true);
    }
    if (existing_ || draft.page.more) {
      draft.page.more = true;
      return std::move(draft.page);
    }
    const absl::StatusOr<bool> asleep = history_.feed().Sleep(*interest_, follower_.position());
    if (draft.page.changes.empty() && !draft.page.caught_up) PGL_RETURN_IF_ERROR(asleep.status());
    draft.page.more = !asleep.value_or(false);
    return std::move(draft.page);
  }

  void AwaitChange(std::chrono::steady_clock::time_point deadline) {
    std::unique_lock lock(mutex_);
    changed_.wait_until(lock, deadline, [&] { return std::exchange(has_changed_, false); });
  }

 private:
  struct Draft {
    WatchPage page;
    size_t bytes = 0;
    size_t admitted_bytes = 0;
  };

  // A place at which a page can end.
  struct Mark {
    kv::Position position;
    bool in_request = false;
    size_t changes = 0;
  };

  void OnChange() {
    {
      const std::scoped_lock lock(mutex_);
      has_changed_ = true;
    }
    changed_.notify_one();
    if (on_change_) on_change_();
  }

  [[nodiscard]] Mark Here(const Draft& draft) const {
    return {follower_.position(), in_request_, draft.page.changes.size()};
  }

  void GoBackTo(const Mark& mark, Draft& draft) {
    follower_.MoveTo(mark.position);
    in_request_ = mark.in_request;
    draft.page.changes.resize(mark.changes);
  }

  absl::Status Admit(Draft& draft, size_t page_bytes) const {
    if (page_bytes <= draft.admitted_bytes) return absl::OkStatus();
    if (may_hold_ && !may_hold_(page_bytes - draft.admitted_bytes)) {
      return absl::ResourceExhaustedError("there is no memory for the next page of the watch");
    }
    draft.admitted_bytes = page_bytes;
    return absl::OkStatus();
  }

  absl::Status AddExisting(Draft& draft) {
    PGL_RETURN_IF_ERROR(AddChanges(draft, true));
    if (draft.page.more || draft.bytes > kWatchPageBytes) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(existing_->ScanPage());
    PGL_ASSIGN_OR_RETURN(const kv::Feed::Marks marks, history_.feed().AwaitPublished());
    PGL_RETURN_IF_ERROR(AddChanges(draft, true, marks.shown));
    if (draft.page.more || draft.bytes > kWatchPageBytes) return absl::OkStatus();
    PGL_RETURN_IF_ERROR(Admit(draft, draft.bytes + existing_->page_bytes()));
    if (existing_->GivePage(draft.page.changes)) existing_.reset();
    return absl::OkStatus();
  }

  // Sets `more` unless it has reached `until`, or the end.
  absl::Status AddChanges(Draft& draft, bool may_wait,
                          const std::optional<kv::Position>& until = std::nullopt) {
    // Bounds the work of a page in which few changes are of interest.
    constexpr size_t kMostLooks = 16384;
    Mark whole = Here(draft);
    for (size_t looks = 0; !until || follower_.position().IsBefore(*until); ++looks) {
      if (!until && looks >= kMostLooks && !in_request_) {
        draft.page.more = true;
        break;
      }
      const absl::StatusOr<Step> step = AddOne(draft, may_wait);
      if (step.ok() && *step == Step::kEnd) break;
      if (step.ok() && *step == Step::kPassed) {
        if (!in_request_) whole = Here(draft);
        continue;
      }
      // What came before an error goes first, and the next page meets it again.
      if (!step.ok() && (whole.changes == 0 || existing_)) return step.status();
      const bool is_full = step.ok() && *step == Step::kFull;
      if (!is_full || whole.changes > 0) GoBackTo(whole, draft);
      draft.page.more = true;
      draft.page.pending = step.ok() && *step == Step::kMustWait;
      break;
    }
    return absl::OkStatus();
  }

  enum class Step : uint8_t { kPassed, kEnd, kFull, kMustWait };

  absl::StatusOr<Step> AddOne(Draft& draft, bool may_wait) {
    PGL_ASSIGN_OR_RETURN(const kv::Follower::Found found, follower_.Look(may_wait));
    if (found == kv::Follower::Found::kEnd) return Step::kEnd;
    if (found == kv::Follower::Found::kMustWait) return Step::kMustWait;
    const kv::StoredChange& stored = follower_.change();
    const bool passes_on =
        interest_->range.Contains(stored.key) && (!existing_ || existing_->IsGiven(stored.key));
    if (passes_on || (existing_ && existing_->IsInPage(stored.key))) {
      const size_t bytes =
          kScanEntryOverheadBytes + stored.key.size() + (keys_only_ ? 0 : stored.value_bytes);
      if (passes_on && draft.bytes > 0 && draft.bytes + bytes > kWatchPageBytes) return Step::kFull;
      if (passes_on && may_wait && bytes > kWatchPageBytes)
        PGL_RETURN_IF_ERROR(Admit(draft, bytes));
      Change change{stored.kind,
                    {std::string(stored.key), "", stored.version,
                     kv::ToUnixMillis(stored.expire_millis, clock_.offset_millis())}};
      if (stored.kind == Change::Kind::kPut && !keys_only_) {
        PGL_ASSIGN_OR_RETURN(const bool read, follower_.ReadValue(may_wait, change.entry.value));
        if (!read) return Step::kMustWait;
      }
      if (passes_on) {
        draft.page.changes.push_back(std::move(change));
        draft.bytes += bytes;
      } else {
        existing_->Apply(std::move(change));
      }
    }
    in_request_ = !stored.ends_request;
    follower_.Pass();
    return Step::kPassed;
  }

  kv::History& history_;
  const kv::StoreClock& clock_;
  const bool keys_only_;
  const std::function<void()> on_change_;
  const std::function<bool(uint64_t)> may_hold_;
  const std::shared_ptr<kv::Interest> interest_;
  kv::Follower follower_;
  std::optional<kv::Existing> existing_;
  kv::Position start_;  // what comes before it was missed
  bool in_request_ = false;
  bool caught_up_ = false;

  std::mutex mutex_;
  std::condition_variable changed_;
  bool has_changed_ = false;
};

absl::StatusOr<std::unique_ptr<Watcher>> Watcher::Start(Store& store, WatchOptions options) {
  std::optional<kv::Position> after;
  if (!options.resume_after.empty()) {
    if (options.with_existing) {
      return absl::InvalidArgumentError("a watch either resumes or begins with the existing keys");
    }
    PGL_ASSIGN_OR_RETURN(after, kv::Position::Decode(options.resume_after));
  }
  auto impl = std::make_unique<Impl>(store.impl(), std::move(options));
  PGL_RETURN_IF_ERROR(impl->Begin(after));
  return std::make_unique<Watcher>(std::move(impl));
}

Watcher::Watcher(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

Watcher::~Watcher() = default;

absl::StatusOr<WatchPage> Watcher::Next(std::chrono::milliseconds patience) {
  using Clock = std::chrono::steady_clock;
  constexpr std::chrono::milliseconds kLongest = std::chrono::hours(24 * 365);  // or it overflows
  const Clock::time_point deadline = Clock::now() + std::min(patience, kLongest);
  for (;;) {
    PGL_ASSIGN_OR_RETURN(WatchPage page, impl_->Next(true));
    if (!page.changes.empty() || page.caught_up || Clock::now() >= deadline) return page;
    if (!page.more) impl_->AwaitChange(deadline);
  }
}

absl::StatusOr<WatchPage> Watcher::TryNext() { return impl_->Next(false); }

}  // namespace pangolin
