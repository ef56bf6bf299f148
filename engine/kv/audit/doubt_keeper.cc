#include "engine/kv/audit/doubt_keeper.h"

#include <string>
#include <utility>
#include <vector>

#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <pangolin/store.h>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/kv/write/drafts.h"
#include "engine/pool/pool_impl.h"

namespace pangolin::kv {
namespace {

// Both lists must fit one slot.
constexpr size_t kMaxListBytes = 16'000;

void AppendLength(size_t length, std::string& out) {
  out.append(AsText(BytesOf(static_cast<uint16_t>(length))));
}

std::string EncodeRanges(const Doubts& doubts) {
  std::string out;
  for (const KeyRanges* list : {&doubts.rebuilding, &doubts.lost}) {
    AppendLength(list->all().size(), out);
    for (const KeyRange& range : list->all()) {
      for (const std::string* bound : {&range.first, &range.end}) {
        AppendLength(bound->size(), out);
        out.append(*bound);
      }
    }
  }
  return out;
}

bool DecodeRanges(ObjectView object, Doubts& doubts) {
  Bytes rest = object.bytes;
  bool sound = object.type == kDoubtType;
  const auto take = [&](size_t length) {
    sound &= length <= rest.size();
    return sound ? std::exchange(rest, rest.subspan(length)).first(length) : Bytes();
  };
  const auto take_length = [&]() -> size_t {
    const Bytes bytes = take(sizeof(uint16_t));
    return sound ? LoadAs<uint16_t>(bytes.data()) : 0;
  };
  for (KeyRanges* list : {&doubts.rebuilding, &doubts.lost}) {
    for (size_t left = take_length(); sound && left > 0; --left) {
      KeyRange range;
      range.first = AsText(take(take_length()));
      range.end = AsText(take(take_length()));
      sound &= std::max(range.first.size(), range.end.size()) <= kMaxKeyBytes + 1;
      list->Add(std::move(range));
    }
  }
  return sound;
}

uint64_t FlagsOf(const Doubts& doubts) {
  return (doubts.rebuilding.empty() ? 0 : kRebuildingFlag) | (doubts.lost.empty() ? 0 : kLostFlag) |
         (doubts.torn ? kTornFlag : 0) | (doubts.contradicted ? kContradictedFlag : 0);
}

}  // namespace

absl::Status DoubtKeeper::Load() {
  const uint64_t word = space_.pool().anchor(kDoubtAnchor);
  const Doubts flags{.contradicted = (word & kContradictedFlag) != 0,
                     .torn = (word & kTornFlag) != 0};
  Doubts doubts = flags;
  absl::Status read;
  if (const ObjectId id = Link(word).id(); id != ObjectId::kNull) {
    ReadBuffer buffer;
    const absl::StatusOr<ObjectView> object = space_.pool().Read(id, buffer);
    read = object.status();
    saved_ = object.ok() && DecodeRanges(*object, doubts);
    if (!saved_) doubts = flags;
  }
  if ((word & kRebuildingFlag) != 0 && doubts.rebuilding.empty()) doubts.rebuilding.Add(KeyRange());
  if ((word & kLostFlag) != 0 && doubts.lost.empty()) doubts.lost.Add(KeyRange());
  Publish(std::move(doubts));
  return absl::IsUnavailable(read) ? read : absl::OkStatus();
}

void DoubtKeeper::Widen(absl::FunctionRef<void(Doubts&)> change) {
  Doubts wider = space_.doubts();
  change(wider);
  if (wider == space_.doubts()) return;
  saved_ = false;
  Publish(std::move(wider));
}

void DoubtKeeper::Verify() {
  const ObjectId id = Link(space_.pool().anchor(kDoubtAnchor)).id();
  if (id == ObjectId::kNull) return;
  ReadBuffer buffer;
  const absl::StatusOr<ObjectView> object = space_.pool().Read(id, buffer);
  if (IsUnreadable(object.status())) return;
  saved_ &= object.ok() && AsText(object->bytes) == EncodeRanges(space_.doubts());
}

absl::StatusOr<bool> DoubtKeeper::Write(const Doubts& doubts) {
  const auto needs_object = [](const KeyRanges& list) {
    return !list.empty() && !list.IsEverything();
  };
  const bool wanted = needs_object(doubts.rebuilding) || needs_object(doubts.lost);
  const std::string bytes = EncodeRanges(doubts);
  NewObject object;
  if (const ObjectId old = Link(space_.anchor(kDoubtAnchor)).id(); old != ObjectId::kNull) {
    ReadBuffer buffer;
    const absl::StatusOr<ObjectView> found = space_.reader().Fetch(old, buffer);
    const bool is_ours = found.ok() && found->type == kDoubtType;
    if (is_ours && wanted) {
      const auto reshaped = space_.Reshape(old, bytes.size(), kDoubtType);
      if (reshaped.ok()) object = {old, *reshaped};
    }
    if (object.id != old && (is_ours || absl::IsDataLoss(found.status()))) {
      PGL_RETURN_IF_ERROR(FreeIfThere(space_, old));
    }
  }
  if (wanted && object.id == ObjectId::kNull) {
    // While leaves are needed, it must not take the slot of one.
    if (doubts.rebuilding.empty()) space_.AllowLargerSlots();
    object = space_.Allocate(bytes.size(), kDoubtType).value_or(NewObject());
  }
  if (object.id != ObjectId::kNull) CopyTo(object.bytes.data(), AsBytes(bytes));
  space_.SetAnchor(kDoubtAnchor, static_cast<uint64_t>(object.id) | FlagsOf(doubts));
  return !wanted || object.id != ObjectId::kNull;
}

absl::Status DoubtKeeper::Commit(const Doubts& narrower) {
  if (saved_ && narrower == space_.doubts()) return space_.Commit();
  Doubts doubts = narrower;
  doubts.lost.Coarsen(kMaxListBytes);
  const absl::StatusOr<bool> exact = Write(doubts);
  if (!exact.ok()) {
    space_.Abort();
    return exact.status();
  }
  PGL_RETURN_IF_ERROR(space_.Commit());
  saved_ = *exact;
  Publish(std::move(doubts));
  return absl::OkStatus();
}

void DoubtKeeper::NoteObstacle(const absl::Status& obstacle) {
  obstacle_ = obstacle;
  ReportHealth();
}

void DoubtKeeper::Publish(Doubts doubts) {
  doubts.rebuilding.Coarsen(kMaxListBytes);
  doubts.lost.Coarsen(kMaxListBytes);
  space_.SetDoubts(std::move(doubts));
  ReportHealth();
}

void DoubtKeeper::ReportHealth() {
  const Doubts& doubts = space_.doubts();
  std::vector<std::string> causes;
  if (!doubts.rebuilding.empty()) {
    causes.push_back(obstacle_.ok()
                         ? "part of the index is damaged, and is being rebuilt"
                         : absl::StrCat("part of the index is damaged, and its rebuild waits: ",
                                        obstacle_.message()));
  }
  if (doubts.torn) {
    causes.emplace_back(
        "the store's contents are not all of one moment, as in a pool that was copied while in "
        "use: keys may be missing, old or back from deletion, and a transaction may be there in "
        "part; restore a backup, or accept the loss");
  } else if (!doubts.lost.empty()) {
    causes.push_back(absl::StrCat(
        "ranges in which keys have been lost whose names are not known: ", doubts.lost.all().size(),
        "; no key there reads as absent until you accept the loss"));
  }
  space_.pool().impl().ReportContents(causes.empty() ? Health::kOk : Health::kDataLoss,
                                      absl::StrJoin(causes, "; "));
}

}  // namespace pangolin::kv
