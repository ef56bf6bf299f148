// Sees each transaction to its answer or its deadline, over as many routes as that takes.
#pragma once

#include <map>
#include <memory>
#include <mutex>

#include <pangolin/client.h>

#include "client/deadline.h"
#include "client/route/router.h"
#include "client/sender.h"

namespace pangolin::client {

// Start is safe from any thread. The rest is for the one that polls the queue, and so is `done`.
class TxnCaller {
 public:
  TxnCaller(Router& router, Sender& sender, grpc::CompletionQueue& queue)
      : router_(router), sender_(sender), queue_(queue) {}

  void Start(v1::TxnRequest request, Deadline deadline, Callback<v1::TxnResponse> done);
  // Sends those that wait if there is a route, and fails those whose time is up.
  void Proceed();
  // `latest`, unless Proceed is due before that.
  Deadline NextExpiry(Deadline latest);

 private:
  struct Txn {
    v1::TxnRequest request;
    Effect effect = Effect::kWrite;
    Deadline deadline;
    Callback<v1::TxnResponse> done;
    Retry retry;
  };
  struct Attempt;

  void Wait(Txn txn);
  void Send(Txn txn, const Route& route);
  void Finish(Attempt& attempt);

  Router& router_;
  Sender& sender_;
  grpc::CompletionQueue& queue_;
  std::mutex mutex_;
  std::multimap<Deadline, Txn> waiting_;  // the dispatcher's bounds count them
};

}  // namespace pangolin::client
