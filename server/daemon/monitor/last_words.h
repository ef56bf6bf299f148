// Makes the daemon say why it dies.
#pragma once

namespace pangolin::server {

// From now on a failed allocation, or an exception that nobody catches, is the last line of the log
// and exit status 1. The pool is left as after a crash, which loses no answered write. Call it
// after StartLog, and before a pool is opened, whose handlers pass on faults that are not theirs.
void ExplainSuddenEnds();

}  // namespace pangolin::server
