#include <future>
#include <utility>

#include <absl/strings/str_cat.h>
#include <pangolin/client.h>

#include "client/access.h"
#include "client/address.h"
#include "client/deadline.h"
#include "client/dispatcher.h"
#include "client/transport.h"
#include "client/watch.h"
#include "client/wire.h"

namespace pangolin::client {
namespace {

using Kind = Operation::Kind;

absl::Status BlockingInCallbackError() {
  return absl::FailedPreconditionError("a callback must not make blocking calls");
}

absl::StatusOr<v1::TxnRequest> EncodeTxn(std::vector<Operation>& operations) {
  v1::TxnRequest request;
  for (Operation& operation : operations) {
    if (absl::Status invalid = Validate(operation); !invalid.ok()) return invalid;
    Encode(operation, *request.add_operations());
  }
  if (const size_t bytes = request.ByteSizeLong(); bytes > kMaxMessageBytes) {
    return absl::ResourceExhaustedError(absl::StrCat(
        "the transaction takes ", bytes, " bytes; the limit of a message is ", kMaxMessageBytes));
  }
  return request;
}

absl::StatusOr<std::vector<Result>> DecodeTxn(const std::vector<Operation>& operations,
                                              v1::TxnResponse& response) {
  if (std::cmp_not_equal(operations.size(), response.results_size())) {
    return absl::InternalError("the server's results do not match the operations");
  }
  std::vector<Result> results;
  results.reserve(operations.size());
  for (v1::Result& answer : *response.mutable_results()) {
    absl::StatusOr<Result> result = Decode(operations[results.size()].kind, answer);
    if (!result.ok()) return result.status();
    results.push_back(*std::move(result));
  }
  return results;
}

}  // namespace

Operation Operation::Put(std::string key, std::string value, const PutOptions& options) {
  return {.kind = Kind::kPut,
          .key = std::move(key),
          .value = std::move(value),
          .expected_version = options.expected_version,
          .ttl = options.ttl};
}

Operation Operation::Get(std::string key) { return {.kind = Kind::kGet, .key = std::move(key)}; }

Operation Operation::Delete(std::string key, const DeleteOptions& options) {
  return {
      .kind = Kind::kDelete, .key = std::move(key), .expected_version = options.expected_version};
}

Operation Operation::Check(std::string key, uint64_t expected_version) {
  return {.kind = Kind::kCheck, .key = std::move(key), .expected_version = expected_version};
}

struct Client::Impl {
  explicit Impl(Options given)
      : options(std::move(given)), transport(options), dispatcher(options, transport) {}

  [[nodiscard]] std::chrono::milliseconds Timeout(const CallOptions& call) const {
    return call.timeout.value_or(options.timeout);
  }

  // Gives `done` the part of the result that `pick` takes.
  template <typename T, typename Pick>
  void Submit(Operation operation, const CallOptions& call, Callback<T> done, Pick pick) {
    Callback<Result> finish = [done = std::move(done),
                               pick](absl::StatusOr<Result> result) mutable {
      if (done == nullptr) return;
      if (!result.ok()) return done(std::move(result).status());
      done(pick(*result));
    };
    if (absl::Status invalid = Validate(operation); !invalid.ok()) return finish(invalid);
    dispatcher.Submit(std::move(operation), DeadlineAfter(Timeout(call)), std::move(finish));
  }

  // Makes a blocking call of the asynchronous one that `start` begins.
  template <typename T, typename Start>
  absl::StatusOr<T> Await(Start start) {
    if (dispatcher.InCallback()) return BlockingInCallbackError();
    std::promise<absl::StatusOr<T>> promise;
    std::future<absl::StatusOr<T>> future = promise.get_future();
    start([promise = std::move(promise)](absl::StatusOr<T> result) mutable {
      promise.set_value(std::move(result));
    });
    return future.get();
  }

  const Options options;
  Transport transport;
  Dispatcher dispatcher;
};

absl::StatusOr<std::unique_ptr<Client>> Client::Create(const Options& options) {
  if (absl::Status invalid = CheckAddresses(options.address); !invalid.ok()) return invalid;
  if (absl::Status invalid = CheckAccess(options); !invalid.ok()) return invalid;
  if (options.timeout.count() <= 0 || options.connect_timeout.count() <= 0) {
    return absl::InvalidArgumentError("timeout and connect_timeout must be above zero");
  }
  if (options.max_pending_calls == 0 || options.max_pending_bytes == 0) {
    return absl::InvalidArgumentError("max_pending_calls and max_pending_bytes must be above zero");
  }
  return std::unique_ptr<Client>(new Client(std::make_unique<Impl>(options)));
}

Client::Client(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

// Callbacks may still call the client, so they end while it is whole.
Client::~Client() { impl_->dispatcher.Close(); }

void Client::PutAsync(std::string key, std::string value, Callback<uint64_t> done,
                      const PutOptions& options, const CallOptions& call) {
  impl_->Submit(Operation::Put(std::move(key), std::move(value), options), call, std::move(done),
                [](const Result& result) { return result.record.version; });
}

void Client::GetAsync(std::string key, Callback<std::optional<Record>> done,
                      const CallOptions& call) {
  impl_->Submit(Operation::Get(std::move(key)), call, std::move(done), [](Result& result) {
    return result.found ? std::optional(std::move(result.record)) : std::nullopt;
  });
}

void Client::DeleteAsync(std::string key, Callback<bool> done, const DeleteOptions& options,
                         const CallOptions& call) {
  impl_->Submit(Operation::Delete(std::move(key), options), call, std::move(done),
                [](const Result& result) { return result.found; });
}

void Client::TxnAsync(std::vector<Operation> operations, Callback<std::vector<Result>> done,
                      const CallOptions& call) {
  absl::StatusOr<v1::TxnRequest> request = EncodeTxn(operations);
  auto finish = [operations = std::move(operations),
                 done = std::move(done)](absl::StatusOr<v1::TxnResponse> response) mutable {
    if (done == nullptr) return;
    if (!response.ok()) return done(response.status());
    done(DecodeTxn(operations, *response));
  };
  if (!request.ok()) return finish(request.status());
  impl_->dispatcher.SubmitTxn(*std::move(request), DeadlineAfter(impl_->Timeout(call)),
                              std::move(finish));
}

absl::StatusOr<uint64_t> Client::Put(std::string key, std::string value, const PutOptions& options,
                                     const CallOptions& call) {
  return impl_->Await<uint64_t>([&](auto done) {
    PutAsync(std::move(key), std::move(value), std::move(done), options, call);
  });
}

absl::StatusOr<std::optional<Record>> Client::Get(std::string key, const CallOptions& call) {
  return impl_->Await<std::optional<Record>>(
      [&](auto done) { GetAsync(std::move(key), std::move(done), call); });
}

absl::StatusOr<bool> Client::Delete(std::string key, const DeleteOptions& options,
                                    const CallOptions& call) {
  return impl_->Await<bool>(
      [&](auto done) { DeleteAsync(std::move(key), std::move(done), options, call); });
}

absl::StatusOr<std::vector<Result>> Client::Txn(std::vector<Operation> operations,
                                                const CallOptions& call) {
  return impl_->Await<std::vector<Result>>(
      [&](auto done) { TxnAsync(std::move(operations), std::move(done), call); });
}

absl::Status Client::Scan(const ScanOptions& options,
                          absl::FunctionRef<bool(std::string, Record)> visit,
                          const CallOptions& call) {
  if (impl_->dispatcher.InCallback()) return BlockingInCallbackError();
  return impl_->transport.ranges().Scan(
      Encode(options), impl_->Timeout(call), [&](v1::ScanResponse& page) {
        for (v1::Entry& entry : *page.mutable_entries()) {
          if (!visit(std::move(*entry.mutable_key()), TakeRecord(entry))) return false;
        }
        return true;
      });
}

absl::StatusOr<uint64_t> Client::Count(const KeyRange& range, const CallOptions& call) {
  if (impl_->dispatcher.InCallback()) return BlockingInCallbackError();
  return impl_->transport.ranges().Count(WithBounds<v1::CountRequest>(range), call.timeout);
}

absl::StatusOr<uint64_t> Client::DeleteRange(const KeyRange& range, const CallOptions& call) {
  if (impl_->dispatcher.InCallback()) return BlockingInCallbackError();
  auto request = WithBounds<v1::DeleteRangeRequest>(range);
  request.set_all(range.all);
  return impl_->transport.ranges().DeleteRange(request, call.timeout);
}

absl::Status Client::Watch(const WatchOptions& options, absl::FunctionRef<bool(WatchPage)> visit,
                           const CallOptions& call) {
  if (impl_->dispatcher.InCallback()) return BlockingInCallbackError();
  return WatchThrough(impl_->transport.ranges(), options, impl_->Timeout(call), visit);
}

}  // namespace pangolin::client
