// The Kv service's calls, with gRPC kept out of sight.
#pragma once

#include <cstdint>
#include <memory>

#include <absl/status/statusor.h>
#include <pangolin/client.h>

#include "client/deadline.h"
#include "client/range_calls.h"
#include "client/route/retry.h"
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
    virtual void OnClosed(const absl::Status& cause, Ending ending) = 0;

   protected:
    ~Listener() = default;
  };

  virtual ~Stream() = default;

  // That of its route.
  [[nodiscard]] virtual uint64_t generation() const = 0;
  // Whether its server may be sent such a message now. If not, Poll returns when that may change.
  virtual bool Takes(Effect effect) = 0;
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

  // Null while no server is known to serve. Poll returns when that may have changed.
  std::shared_ptr<Stream> OpenPipeline(Stream::Listener& listener);
  // `done` is called from Poll.
  void StartTxn(v1::TxnRequest request, Deadline deadline, Callback<v1::TxnResponse> done);
  RangeCalls& ranges();

  // That of the route which calls now take. A stream with another should end.
  [[nodiscard]] uint64_t generation() const;
  // The error for a call whose time is up.
  [[nodiscard]] absl::Status Timeout() const;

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
