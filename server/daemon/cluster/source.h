// Reads from the store what another node needs. Any thread may.
#pragma once

#include <span>

#include "server/daemon/cluster/messages.h"

namespace pangolin::server {

// What a page is cut to, unless it has a single record.
inline constexpr size_t kCopyPageBytes = size_t{512} << 10;

// Fills an APPEND, as World::Call says. A DONE has a reason if a page could not be read.
peer::Reply FillOrder(const Replica& replica, Tags tags, std::span<const KeySpan> wanted,
                      peer::Order& order);

peer::Reply AnswerPull(const Replica& replica, Tags tags, const peer::Pull& pull);
peer::Reply AnswerRead(const Replica& replica, Tags tags, const peer::Read& read);

}  // namespace pangolin::server
