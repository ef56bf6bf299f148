// mock_disk IMAGE FILE: shows IMAGE at FILE, for a loop device to sit on, as a disk that has a
// write cache and fails on demand. It takes one order a line, and ends with its input.
//
//   fail KINDS FROM TO   from now on, EIO for what touches these bytes: r reads, w writes,
//                        p reads until they have been written, f flushes (of any bytes)
//   hold, release        the next flush does its work, and then waits to be released
//   stall                reads wait to be released
//   cut SEED             a power cut: all fails, and some sectors that were not flushed go back
//   heal                 nothing fails or waits any more
//   count                changes nothing
//
// Each is answered with the reads, writes and flushes that have failed, and the flushes held.
#include <fcntl.h>
#include <fuse.h>
#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <condition_variable>
#include <cstdint>
#include <iostream>
#include <limits>
#include <map>
#include <mutex>
#include <random>
#include <sstream>
#include <string>
#include <thread>
#include <vector>

namespace {

constexpr off_t kSectorBytes = 512;
constexpr off_t kBlockBytes = 4096;

class Disk {
 public:
  explicit Disk(int image) : image_(image) {}

  int Examine(struct stat* out) const { return fstat(image_, out) == 0 ? 0 : -errno; }

  int Read(char* out, off_t length, off_t offset) {
    std::unique_lock lock(mutex_);
    released_.wait(lock, [this] { return !stalling_; });
    if (Fails('r', offset, length) || Fails('p', offset, length)) return Fail(failed_reads_);
    return pread(image_, out, length, offset) == length ? static_cast<int>(length) : -EIO;
  }

  // As on a real disk, what comes before a bad block is written all the same.
  int Write(const char* in, off_t length, off_t offset) {
    const std::scoped_lock lock(mutex_);
    for (off_t done = 0; done < length; done += kBlockBytes) {
      const off_t at = offset + done;
      const off_t part = std::min(kBlockBytes, length - done);
      if (Fails('w', at, part)) return Fail(failed_writes_);
      if (!Remember(at, part) || pwrite(image_, in + done, part, at) != part) return -EIO;
      std::erase_if(faults_, [&](const Fault& fault) { return fault.Hits('p', at, part); });
    }
    return static_cast<int>(length);
  }

  int Flush() {
    std::unique_lock lock(mutex_);
    if (Fails('f', 0, kEnd)) return Fail(failed_flushes_);
    flushed_.clear();
    held_flushes_ += holding_ ? 1 : 0;
    released_.wait(lock, [this] { return !holding_; });
    return 0;
  }

  std::string Obey(const std::string& line) {
    std::istringstream words(line);
    std::string verb;
    words >> verb;
    const std::scoped_lock lock(mutex_);
    if (Fault fault; verb == "fail" && words >> fault.kinds >> fault.from >> fault.to) {
      faults_.push_back(fault);
    } else if (uint64_t seed = 0; verb == "cut" && words >> seed) {
      if (!CutPower(seed)) return "cannot write the image";
    } else if (verb == "hold" || verb == "stall" || verb == "release" || verb == "heal") {
      if (verb == "heal") faults_.clear();
      holding_ = verb == "hold";
      stalling_ = verb == "stall";
      released_.notify_all();
    } else if (verb != "count") {
      return "no such order: " + line;
    }
    std::ostringstream answer;
    answer << failed_reads_ << ' ' << failed_writes_ << ' ' << failed_flushes_ << ' '
           << held_flushes_;
    return answer.str();
  }

 private:
  static constexpr off_t kEnd = std::numeric_limits<off_t>::max();
  using Sector = std::array<char, kSectorBytes>;

  struct Fault {
    [[nodiscard]] bool Hits(char kind, off_t offset, off_t length) const {
      return kinds.find(kind) != std::string::npos && offset < to && offset + length > from;
    }

    std::string kinds;
    off_t from = 0;
    off_t to = 0;
  };

  static int Fail(uint64_t& count) {
    ++count;
    return -EIO;
  }

  [[nodiscard]] bool Fails(char kind, off_t offset, off_t length) const {
    return std::ranges::any_of(
        faults_, [&](const Fault& fault) { return fault.Hits(kind, offset, length); });
  }

  bool Remember(off_t offset, off_t length) {
    for (off_t at = offset; at < offset + length; at += kSectorBytes) {
      const auto [entry, is_new] = flushed_.try_emplace(at);
      if (is_new && pread(image_, entry->second.data(), kSectorBytes, at) < 0) return false;
    }
    return true;
  }

  // Whole blocks stay or go, since a file system may rely on that for its own.
  bool CutPower(uint64_t seed) {
    faults_.push_back({"rwf", 0, kEnd});
    std::mt19937_64 random(seed);
    const bool loses_all = random() % 2 == 0;
    off_t block = -1;
    bool lost = false;
    for (const auto& [at, sector] : flushed_) {
      if (at / kBlockBytes != block) lost = loses_all || random() % 2 == 0;
      block = at / kBlockBytes;
      if (lost && pwrite(image_, sector.data(), kSectorBytes, at) != kSectorBytes) return false;
    }
    flushed_.clear();
    return true;
  }

  const int image_;
  std::mutex mutex_;
  std::condition_variable released_;
  std::vector<Fault> faults_;
  std::map<off_t, Sector> flushed_;  // what the sectors written since the last flush held then
  bool holding_ = false;
  bool stalling_ = false;
  uint64_t failed_reads_ = 0;
  uint64_t failed_writes_ = 0;
  uint64_t failed_flushes_ = 0;
  uint64_t held_flushes_ = 0;
};

Disk& TheDisk() { return *static_cast<Disk*>(fuse_get_context()->private_data); }

fuse_operations Operations() {
  fuse_operations operations = {};
  operations.getattr = [](const char*, struct stat* out, fuse_file_info*) {
    return TheDisk().Examine(out);
  };
  operations.open = [](const char*, fuse_file_info* file) {
    file->direct_io = 1;  // or the kernel would keep a second cache beneath the file system's
    return 0;
  };
  operations.read = [](const char*, char* out, size_t length, off_t offset, fuse_file_info*) {
    return TheDisk().Read(out, static_cast<off_t>(length), offset);
  };
  operations.write = [](const char*, const char* in, size_t length, off_t offset, fuse_file_info*) {
    return TheDisk().Write(in, static_cast<off_t>(length), offset);
  };
  operations.fsync = [](const char*, int, fuse_file_info*) { return TheDisk().Flush(); };
  return operations;
}

}  // namespace

int main(int argc, char** argv) {
  const int image = argc == 3 ? open(argv[1], O_RDWR | O_CLOEXEC) : -1;
  if (image < 0) {
    std::cerr << "usage: mock_disk IMAGE FILE, where both exist\n";
    return 2;
  }
  Disk disk(image);
  const fuse_operations operations = Operations();
  fuse_args arguments = FUSE_ARGS_INIT(1, argv);
  fuse* session = fuse_new(&arguments, &operations, sizeof operations, &disk);
  // The last process to leave a namespace unmounts what is in it. If that were this one, it would
  // wait for itself to serve the file system's last writes.
  if (session == nullptr || fuse_mount(session, argv[2]) != 0 || unshare(CLONE_NEWNS) != 0) {
    std::cerr << "mock_disk: cannot mount " << argv[2] << ", which needs root and FUSE\n";
    return 1;
  }
  std::thread(fuse_loop, session).detach();
  for (std::string line; std::getline(std::cin, line);) std::cout << disk.Obey(line) << std::endl;
  _exit(0);  // the other thread still uses the disk
}
