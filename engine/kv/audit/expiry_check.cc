#include "engine/kv/audit/expiry_check.h"

#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "engine/base/status.h"
#include "engine/base/unreadable.h"
#include "engine/kv/audit/node_check.h"
#include "engine/kv/read/reading.h"
#include "engine/kv/write/drafts.h"

namespace pangolin::kv {
namespace {

class ExpiryCheck {
 public:
  explicit ExpiryCheck(AuditPass& pass) : pass_(pass), space_(pass.space()) {}

  absl::Status Run() {
    for (std::optional<std::string> from = ""; from;) {
      PGL_RETURN_IF_ERROR(pass_.Yield());
      absl::Status status =
          Read(space_.store(), [&](Reader& reader) { return Examine(reader, *from); });
      if (status.ok() && flawed()) {
        const std::scoped_lock lock(space_);
        status = Examine(space_.reader(), *from);
        if (status.ok() && flawed()) status = MendFlaw();
        space_.Abort();
      }
      pass_.Obstruct(status);
      if (!status.ok() || !flawed()) from = descent_.span.upper;
    }
    return absl::OkStatus();
  }

 private:
  [[nodiscard]] bool flawed() const {
    return descent_.flaw != Descent::Flaw::kNone || !stale_.empty();
  }

  absl::Status Examine(Reader& reader, const std::string& from) {
    stale_.clear();
    PGL_RETURN_IF_ERROR(DescendVerifying(reader, kExpiryTree, from, node_buffer_, descent_));
    const NodeView& leaf = descent_.span.leaf;
    reader.PrefetchRecords(leaf, 0, leaf.count());
    for (size_t index = 0; index < leaf.count(); ++index) {
      const absl::StatusOr<ObjectView> object = reader.Fetch(leaf.link(index).id(), buffer_);
      if (IsUnreadable(object.status())) continue;  // the check of the keys meets it too
      if (!absl::IsDataLoss(AsStoreError(object.status()))) PGL_RETURN_IF_ERROR(object.status());
      if (!RecordOfEntry(leaf.key(index), object.value_or(ObjectView()))) {
        stale_.emplace_back(leaf.key(index));
      }
    }
    return absl::OkStatus();
  }

  // That is no fault of the tree: a record that is lost cannot say where its entry is.
  absl::Status DropStaleEntries() {
    for (const std::string& key : stale_) {
      PGL_RETURN_IF_ERROR(pass_.expiry().tree().Remove(key, false));
    }
    return absl::OkStatus();
  }

  absl::Status MendFlaw() {
    if (!stale_.empty()) return pass_.Mend([&] { return DropStaleEntries(); });
    const bool lost = descent_.flaw == Descent::Flaw::kLost;
    if (!lost) space_.store().ClearCaches();
    if (descent_.flaw == Descent::Flaw::kNotAsCached) return absl::OkStatus();
    absl::Status status = pass_.Mend([&] {
      pass_.expiry().NoteGap(0);
      PGL_RETURN_IF_ERROR(pass_.expiry().tree().Cut(descent_.path));
      return lost ? FreeIfThere(space_, descent_.node()) : absl::OkStatus();
    });
    pass_.Report(descent_.node(), "", status.ok());
    return status;
  }

  AuditPass& pass_;
  SerialWorkspace& space_;
  ReadBuffer node_buffer_;
  ReadBuffer buffer_;
  // What Examine found.
  Descent descent_;
  std::vector<std::string> stale_;
};

}  // namespace

absl::Status CheckExpiryIndex(AuditPass& pass) { return ExpiryCheck(pass).Run(); }

}  // namespace pangolin::kv
