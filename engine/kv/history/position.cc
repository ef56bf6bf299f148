#include "engine/kv/history/position.h"

#include <absl/strings/str_cat.h>

#include "engine/base/bytes.h"
#include "engine/redundancy/checksum.h"

namespace pangolin::kv {
namespace {

// People copy it by hand, and a slip must not name another place.
struct Encoded {
  [[nodiscard]] uint32_t Sum() const {
    return Crc32c(BytesOf(*this).first(offsetof(Encoded, sum)), ~0U);
  }

  uint64_t block;
  uint64_t offset;
  uint32_t tag;
  uint32_t sum;
};

}  // namespace

absl::StatusOr<Position> Position::Decode(std::string_view text) {
  if (text.size() == sizeof(Encoded)) {
    const auto encoded = LoadAs<Encoded>(AsBytes(text).data());
    if (encoded.sum == encoded.Sum()) return Position{encoded.block, encoded.offset, encoded.tag};
  }
  return absl::InvalidArgumentError("the position is not one that a watch has given");
}

std::string Position::Encode() const {
  Encoded encoded{block, offset, tag};
  encoded.sum = encoded.Sum();
  return std::string(AsText(BytesOf(encoded)));
}

absl::Status NotKeptError(std::string_view why) {
  return absl::OutOfRangeError(
      absl::StrCat(std::string(why), "; begin the watch again with the existing keys"));
}

}  // namespace pangolin::kv
