// The Kv service's calls, with gRPC kept out of sight.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>

#include <absl/functional/function_ref.h>
#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/deadline.h"
#include "pangolin/v1/kv.pb.h"

namespace pangolin::client {

// One Pipeline call.
class Stream {
 public:
  // Called from Transport::Poll.
  class Listener {
   public:
    // Allows one Write.
    virtual void OnWritable() = 0;
    virtual void OnResponse(v1::PipelineResponse& response) = 0;
    // The last call. `cause` is never OK.
    virtual void OnClosed(const absl::Status& cause) = 0;

   protected:
    ~Listener() = default;
  };

  virtual ~Stream() = default;

  // Copies the request and never blocks. Does nothing once the stream has closed.
  virtual void Write(const v1::PipelineRequest& request) = 0;
  // Leads to OnClosed.
  virtual void Cancel() = 0;
};

// One thread calls Poll; the rest is safe from any. Destroy it only after every stream has closed
// and every transaction is answered.
class Transport {
 public:
  explicit Transport(const Options& options);
  Transport(const Transport&) = delete;
  Transport& operator=(const Transport&) = delete;
  ~Transport();

  std::shared_ptr<Stream> OpenPipeline(Stream::Listener& listener);
  // `done` is called from Poll.
  void StartTxn(const v1::TxnRequest& request, Deadline deadline, Callback<v1::TxnResponse> done);
  // Blocks, and needs no Poll. Each page must come within `timeout`.
  absl::Status Scan(const v1::ScanRequest& request, std::chrono::milliseconds timeout,
                    absl::FunctionRef<bool(v1::ScanResponse&)> visit);
  // So do these. The first response must come within `timeout`, and each other within `patience`.
  absl::Status Watch(const v1::WatchRequest& request, std::chrono::milliseconds timeout,
                     std::chrono::milliseconds patience,
                     absl::FunctionRef<bool(v1::WatchResponse&)> visit);
  absl::StatusOr<uint64_t> Count(const v1::CountRequest& request,
                                 std::optional<std::chrono::milliseconds> timeout);
  absl::StatusOr<uint64_t> DeleteRange(const v1::DeleteRangeRequest& request,
                                       std::optional<std::chrono::milliseconds> timeout);

  // Has the server drop what is left of every earlier stream before it runs any later call.
  void GiveUpStreams();
  // Rises when a transaction is given up in the same way. Only calls and streams that begin after
  // that tell the server so.
  [[nodiscard]] uint64_t txn_epoch() const;

  // Handles one event, or returns at `deadline`.
  void Poll(Deadline deadline);
  // Makes the present or next Poll return.
  void Wake();

 private:
  struct Impl;

  std::unique_ptr<Impl> impl_;
};

}  // namespace pangolin::client
