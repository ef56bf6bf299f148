// Holds watches open on Pangolin or etcd. It prints a line once all have begun, and when its
// standard input ends, another with the changes that came and how many a second.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <deque>
#include <iostream>
#include <limits>
#include <string>
#include <thread>

#include <absl/flags/flag.h>
#include <absl/flags/parse.h>
#include <absl/strings/str_cat.h>

#include "client/channel.h"
#include "tests/bench/server/untyped.h"

// NOLINTBEGIN(readability-identifier-naming): Abseil makes the names
ABSL_FLAG(std::string, server, "", "HOST:PORT");
ABSL_FLAG(bool, etcd, false, "The server is etcd");
ABSL_FLAG(uint32_t, idle, 0,
          "So many watches, each on a prefix that lies among the keys and "
          "has none; 0 means one that gets every change");
// NOLINTEND(readability-identifier-naming)

namespace pangolin::bench {
namespace {

// Both servers have a watch's first key in field 1 and its end in field 2.
Untyped RequestFor(uint32_t number, bool etcd) {
  const std::string prefix = absl::GetFlag(FLAGS_idle) == 0
                                 ? "bench"
                                 : absl::StrCat("bench/", absl::Dec(number, absl::kZeroPad7));
  Untyped bounds;
  AddField(bounds, 1) = prefix + (absl::GetFlag(FLAGS_idle) == 0 ? "/" : "x");
  AddField(bounds, 2) = prefix + "y";
  if (!etcd) return bounds;
  Untyped request;
  AddField(request, 1) = bounds.SerializeAsString();
  return request;
}

class Watches {
 public:
  Watches() {
    for (uint32_t number = 0; number < std::max(absl::GetFlag(FLAGS_idle), 1U); ++number) {
      Watch& watch = watches_.emplace_back();
      watch.request = RequestFor(number, etcd_);
      watch.call = stub_.PrepareCall(
          &watch.context, etcd_ ? "/etcdserverpb.Watch/Watch" : "/pangolin.v1.Kv/Watch", &queue_);
      watch.call->StartCall(&watch);
    }
  }

  void Run() {
    void* tag = nullptr;
    for (bool ok = false; queue_.Next(&tag, &ok) && ok;) {
      Watch& watch = *static_cast<Watch*>(tag);
      if (watch.steps++ == 0) {
        // For etcd the call stays open both ways.
        etcd_ ? watch.call->Write(watch.request, &watch)
              : watch.call->WriteLast(watch.request, {}, &watch);
        continue;
      }
      if (watch.steps == 3 && ++begun_ == watches_.size()) std::cout << "watching" << std::endl;
      Count(watch.response);
      watch.call->Read(&watch.response, &watch);
    }
    std::cerr << "watch_bench: a watch has ended" << std::endl;
    std::_Exit(1);
  }

  // What a slow watch still gets after the last write counts too.
  void Report() {
    for (uint64_t seen = std::numeric_limits<uint64_t>::max(); seen != changes_;) {
      seen = changes_;
      std::this_thread::sleep_for(std::chrono::milliseconds(250));
    }
    const double seconds = std::chrono::duration<double>(last_.load() - first_.load()).count();
    std::cout << changes_ << " " << (changes_ == 0 ? 0 : static_cast<double>(changes_) / seconds)
              << std::endl;
  }

 private:
  struct Watch {
    grpc::ClientContext context;
    std::unique_ptr<grpc::ClientAsyncReaderWriter<Untyped, Untyped>> call;
    Untyped request;
    Untyped response;
    uint64_t steps = 0;
  };

  void Count(const Untyped& response) {
    const int changes_field = etcd_ ? 11 : 1;
    const auto& fields = Untyped::GetReflection()->GetUnknownFields(response);
    uint64_t count = 0;
    for (int i = 0; i < fields.field_count(); ++i) {
      count += fields.field(i).number() == changes_field ? 1 : 0;
    }
    if (count == 0) return;
    last_ = client::Clock::now();
    if (changes_.fetch_add(count) == 0) first_ = last_.load();
  }

  const bool etcd_ = absl::GetFlag(FLAGS_etcd);
  grpc::TemplatedGenericStub<Untyped, Untyped> stub_{
      client::OpenChannel({.address = absl::GetFlag(FLAGS_server)})};
  grpc::CompletionQueue queue_;
  std::deque<Watch> watches_;
  size_t begun_ = 0;
  std::atomic<uint64_t> changes_ = 0;
  std::atomic<client::Deadline> first_;
  std::atomic<client::Deadline> last_;
};

}  // namespace
}  // namespace pangolin::bench

int main(int argc, char** argv) {
  pangolin::client::DisableDeadlockDetector();
  absl::ParseCommandLine(argc, argv);
  pangolin::bench::Watches watches;
  std::thread([&] { watches.Run(); }).detach();
  std::cin.ignore(std::numeric_limits<std::streamsize>::max());
  watches.Report();
  std::_Exit(0);  // calls in flight cannot be unwound
}
