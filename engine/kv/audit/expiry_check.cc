#include "engine/kv/audit/expiry_check.h"

#include <mutex>
#include <optional>
#include <string>

#include "engine/base/status.h"
#include "engine/kv/audit/node_check.h"
#include "engine/kv/drafts.h"

namespace pangolin::kv {
namespace {

class ExpiryCheck {
 public:
  explicit ExpiryCheck(AuditPass& pass) : pass_(pass), space_(pass.space) {}

  absl::Status Run() {
    for (std::optional<std::string> from = ""; from;) {
      PGL_RETURN_IF_ERROR(pass_.Yield());
      absl::Status status = space_.Read([&](Reader& reader) { return Examine(reader, *from); });
      if (status.ok() && flawed()) {
        const std::scoped_lock lock(space_.writing);
        status = Examine(space_.reader, *from);
        if (status.ok() && flawed()) status = MendFlaw();
        space_.Abort();
      }
      pass_.Obstruct(status);
      if (!status.ok() || !flawed()) from = descent_.span.upper;
    }
    return absl::OkStatus();
  }

 private:
  [[nodiscard]] bool flawed() const { return descent_.flaw != Descent::Flaw::kNone || stale_; }

  absl::Status Examine(Reader& reader, const std::string& from) {
    stale_.reset();
    PGL_RETURN_IF_ERROR(DescendVerifying(reader, kExpiryTree, from, node_buffer_, descent_));
    const NodeView& leaf = descent_.span.leaf;
    for (size_t index = 0; index < leaf.count(); ++index) {
      space_.pool.Prefetch(leaf.link(index).id());
    }
    for (size_t index = 0; index < leaf.count() && !stale_; ++index) {
      const absl::StatusOr<ObjectView> object = reader.Fetch(leaf.link(index).id(), buffer_);
      if (IsLostOrUnreadable(object.status())) continue;
      if (!absl::IsNotFound(object.status())) PGL_RETURN_IF_ERROR(object.status());
      if (!RecordOfEntry(leaf.key(index), object.value_or(ObjectView()))) stale_ = leaf.key(index);
    }
    return absl::OkStatus();
  }

  absl::Status MendFlaw() {
    TreeWriter& tree = space_.expiry.tree();
    // That is no fault: a record that was dropped when it was lost could not say where its entry
    // is.
    if (stale_) return pass_.Mend([&] { return tree.Remove(*stale_, false); });
    const bool lost = descent_.flaw == Descent::Flaw::kLost;
    if (!lost) space_.ClearCache();
    if (descent_.flaw == Descent::Flaw::kNotAsCached) return absl::OkStatus();
    absl::Status status = pass_.Mend([&] {
      space_.expiry.NoteGap(0);
      PGL_RETURN_IF_ERROR(tree.Cut(descent_.path));
      return lost ? FreeIfThere(space_, descent_.node()) : absl::OkStatus();
    });
    pass_.Report(descent_.node(), "", status.ok());
    return status;
  }

  AuditPass& pass_;
  Workspace& space_;
  ReadBuffer node_buffer_;
  ReadBuffer buffer_;
  // What Examine found.
  Descent descent_;
  std::optional<std::string> stale_;
};

}  // namespace

absl::Status CheckExpiryIndex(AuditPass& pass) { return ExpiryCheck(pass).Run(); }

}  // namespace pangolin::kv
