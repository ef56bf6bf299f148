#pragma once

#include <pthread.h>

namespace pangolin::kv {

// A shared mutex that lets a waiting writer in first. glibc's std::shared_mutex does not, so a
// steady stream of reads would hold up commits for ever.
class PublishLock {
 public:
  PublishLock() = default;
  PublishLock(const PublishLock&) = delete;
  PublishLock& operator=(const PublishLock&) = delete;
  ~PublishLock() { pthread_rwlock_destroy(&lock_); }

  // NOLINTBEGIN(readability-identifier-naming): the standard's names for a lock.
  void lock() { pthread_rwlock_wrlock(&lock_); }
  void unlock() { pthread_rwlock_unlock(&lock_); }
  void lock_shared() { pthread_rwlock_rdlock(&lock_); }
  void unlock_shared() { pthread_rwlock_unlock(&lock_); }
  // NOLINTEND(readability-identifier-naming)

 private:
  pthread_rwlock_t lock_ = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
};

}  // namespace pangolin::kv
