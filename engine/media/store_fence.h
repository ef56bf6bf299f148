#pragma once

#include <xmmintrin.h>

namespace pangolin {

// Orders this thread's streaming stores and cache-line flushes before its later stores. libpmem's
// drain does not: it is empty on a CPU whose only flush is CLFLUSH, which needs no fence itself.
inline void StoreFence() { _mm_sfence(); }

}  // namespace pangolin
