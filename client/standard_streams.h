// Keeps sockets and files off the descriptors of the standard streams.
#pragma once

#include <fcntl.h>
#include <unistd.h>

namespace pangolin::client {

// Whatever took the number of a closed stream would get all that the program prints. gRPC opens its
// sockets when it likes, so the numbers are taken for good. A descriptor of a path can be neither
// read nor written, so the stream still fails as a closed one does.
inline void ReserveStandardStreams() {
  int fd = 0;
  do {
    fd = open("/", O_PATH | O_CLOEXEC);
  } while (fd >= 0 && fd <= STDERR_FILENO);
  if (fd >= 0) close(fd);
}

}  // namespace pangolin::client
