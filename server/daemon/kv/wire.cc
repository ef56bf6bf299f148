#include "server/daemon/kv/wire.h"

#include <cstring>
#include <limits>
#include <string>

#include <absl/strings/str_cat.h>
#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/wire_format_lite.h>

#include "engine/base/status.h"
#include "pangolin/v1/kv.pb.h"
#include "server/daemon/calls/errors.h"

namespace pangolin::server {
namespace {

using google::protobuf::internal::WireFormatLite;
using google::protobuf::io::CodedInputStream;
using google::protobuf::io::CodedOutputStream;
using Kind = Operation::Kind;

// With its message cut to this, an error fits kResultOverheadBytes.
constexpr size_t kShortErrorBytes = 40;

// Txn and Pipeline share their code below.
static_assert(int{v1::TxnRequest::kOperationsFieldNumber} ==
              int{v1::PipelineRequest::kOperationsFieldNumber});
static_assert(int{v1::TxnResponse::kResultsFieldNumber} ==
              int{v1::PipelineResponse::kResultsFieldNumber});

constexpr uint32_t NumberTag(int field) {
  return WireFormatLite::MakeTag(field, WireFormatLite::WIRETYPE_VARINT);
}

constexpr uint32_t BytesTag(int field) {
  return WireFormatLite::MakeTag(field, WireFormatLite::WIRETYPE_LENGTH_DELIMITED);
}

struct Field {
  uint32_t tag = 0;
  uint64_t number = 0;
  std::string_view bytes;
};

// False if the message is malformed, or as soon as `visit` returns false.
template <typename Visitor>
bool ForEachField(std::string_view message, Visitor visit) {
  const int size = static_cast<int>(message.size());
  CodedInputStream input(reinterpret_cast<const uint8_t*>(message.data()), size);
  while (input.CurrentPosition() < size) {
    Field field{.tag = input.ReadTagNoLastTag()};
    if (WireFormatLite::GetTagFieldNumber(field.tag) == 0) return false;
    const WireFormatLite::WireType type = WireFormatLite::GetTagWireType(field.tag);
    if (type == WireFormatLite::WIRETYPE_VARINT) {
      if (!input.ReadVarint64(&field.number)) return false;
    } else if (type == WireFormatLite::WIRETYPE_LENGTH_DELIMITED) {
      int length = 0;
      if (!input.ReadVarintSizeAsInt(&length) || !input.Skip(length)) return false;
      field.bytes = message.substr(input.CurrentPosition() - length, length);
    } else if (!WireFormatLite::SkipField(&input, field.tag)) {
      return false;
    }
    if (!visit(field)) return false;
  }
  return true;
}

void SetField(const Field& field, Operation& operation) {
  switch (operation.kind) {
    case Kind::kPut:
      if (field.tag == BytesTag(v1::PutRequest::kKeyFieldNumber)) {
        operation.key = field.bytes;
      } else if (field.tag == BytesTag(v1::PutRequest::kValueFieldNumber)) {
        operation.value = field.bytes;
      } else if (field.tag == NumberTag(v1::PutRequest::kExpectedVersionFieldNumber)) {
        operation.expected_version = field.number;
      } else if (field.tag == NumberTag(v1::PutRequest::kTtlMillisFieldNumber)) {
        operation.ttl_millis = field.number;
      }
      break;
    case Kind::kGet:
      if (field.tag == BytesTag(v1::GetRequest::kKeyFieldNumber)) operation.key = field.bytes;
      break;
    default:
      static_assert(int{v1::DeleteRequest::kKeyFieldNumber} == int{v1::Check::kKeyFieldNumber});
      static_assert(int{v1::DeleteRequest::kExpectedVersionFieldNumber} ==
                    int{v1::Check::kExpectedVersionFieldNumber});
      if (field.tag == BytesTag(v1::Check::kKeyFieldNumber)) {
        operation.key = field.bytes;
      } else if (field.tag == NumberTag(v1::Check::kExpectedVersionFieldNumber)) {
        operation.expected_version = field.number;
      }
  }
}

// As in any protobuf oneof, the same kind given again is merged, and another kind replaces it.
bool MergeInto(Operation& operation, Kind kind, std::string_view message) {
  if (operation.kind != kind) {
    operation = {.kind = kind};
    // A Check's version is not optional, so a zero is left off the wire.
    if (kind == Kind::kCheck) operation.expected_version = 0;
  }
  return ForEachField(message, [&](const Field& field) {
    SetField(field, operation);
    return true;
  });
}

bool DecodeOperation(std::string_view message, Operation& operation) {
  return ForEachField(message, [&](const Field& field) {
    switch (field.tag) {
      case BytesTag(v1::Operation::kPutFieldNumber):
        return MergeInto(operation, Kind::kPut, field.bytes);
      case BytesTag(v1::Operation::kGetFieldNumber):
        return MergeInto(operation, Kind::kGet, field.bytes);
      case BytesTag(v1::Operation::kRemoveFieldNumber):
        return MergeInto(operation, Kind::kDelete, field.bytes);
      case BytesTag(v1::Operation::kCheckFieldNumber):
        return MergeInto(operation, Kind::kCheck, field.bytes);
      default:
        return true;
    }
  });
}

bool DecodeOperations(Rpc method, std::string_view request, std::vector<Operation>& operations) {
  switch (method) {
    case Rpc::kPut:
      return MergeInto(operations.emplace_back(), Kind::kPut, request);
    case Rpc::kGet:
      return MergeInto(operations.emplace_back(), Kind::kGet, request);
    case Rpc::kDelete:
      return MergeInto(operations.emplace_back(), Kind::kDelete, request);
    default:
      return ForEachField(request, [&](const Field& field) {
        if (field.tag != BytesTag(v1::TxnRequest::kOperationsFieldNumber)) return true;
        return DecodeOperation(field.bytes, operations.emplace_back()) &&
               operations.size() <= kMaxOperations;
      });
  }
}

// Each response is described once, as a function of a sink, and run through both of these. Like
// protobuf, they leave out a number or bytes field that has its default value.
struct SizeSink {
  void Number(int field, uint64_t number) {
    if (number == 0) return;
    size +=
        CodedOutputStream::VarintSize32(NumberTag(field)) + CodedOutputStream::VarintSize64(number);
  }
  void Bytes(int field, std::string_view bytes) {
    if (!bytes.empty()) Delimited(field, bytes.size());
  }
  template <typename Body>
  void Message(int field, const Body& body) {
    Delimited(field, Of(body));
  }
  void Delimited(int field, size_t length) {
    size += CodedOutputStream::VarintSize32(BytesTag(field)) +
            CodedOutputStream::VarintSize64(length) + length;
  }
  template <typename Body>
  static size_t Of(const Body& body) {
    SizeSink sink;
    body(sink);
    return sink.size;
  }

  size_t size = 0;
};

struct ArraySink {
  void Number(int field, uint64_t number) {
    if (number != 0) Header(NumberTag(field), number);
  }
  void Bytes(int field, std::string_view bytes) {
    if (bytes.empty()) return;
    Header(BytesTag(field), bytes.size());
    std::memcpy(next, bytes.data(), bytes.size());
    next += bytes.size();
  }
  template <typename Body>
  void Message(int field, const Body& body) {
    Header(BytesTag(field), SizeSink::Of(body));
    body(*this);
  }
  void Header(uint32_t tag, uint64_t number) {
    next = CodedOutputStream::WriteTagToArray(tag, next);
    next = CodedOutputStream::WriteVarint64ToArray(number, next);
  }
  template <typename Body>
  static void Fill(uint8_t* array, size_t size, const Body& body) {
    ArraySink sink{array};
    body(sink);
    PGL_CHECK(sink.next == array + size);
  }

  uint8_t* next = nullptr;
};

// A PutResponse, GetResponse or DeleteResponse.
void WriteAnswer(auto& sink, Kind kind, const Result& result) {
  if (kind == Kind::kPut) {
    sink.Number(v1::PutResponse::kVersionFieldNumber, result.version);
  } else if (kind == Kind::kDelete) {
    sink.Number(v1::DeleteResponse::kFoundFieldNumber, result.found ? 1 : 0);
  } else if (result.found) {
    sink.Number(v1::GetResponse::kFoundFieldNumber, 1);
    sink.Bytes(v1::GetResponse::kValueFieldNumber, result.value);
    sink.Number(v1::GetResponse::kVersionFieldNumber, result.version);
    sink.Number(v1::GetResponse::kExpireUnixMillisFieldNumber, result.expire_unix_millis);
  }
}

void WriteError(auto& sink, const absl::Status& status, size_t max_error_bytes) {
  const grpc::Status error = ToGrpcStatus(status);
  const std::string message = error.error_message().substr(0, max_error_bytes);
  sink.Message(v1::Result::kErrorFieldNumber, [&](auto& fields) {
    fields.Number(v1::Error::kCodeFieldNumber, error.error_code());
    fields.Bytes(v1::Error::kMessageFieldNumber, message);
  });
}

void WriteResult(auto& sink, Kind kind, const Result& result, size_t max_error_bytes) {
  const auto answer = [&](auto& fields) { WriteAnswer(fields, kind, result); };
  if (!result.status.ok()) {
    WriteError(sink, result.status, max_error_bytes);
  } else if (kind == Kind::kPut) {
    sink.Message(v1::Result::kPutFieldNumber, answer);
  } else if (kind == Kind::kGet) {
    sink.Message(v1::Result::kGetFieldNumber, answer);
  } else if (kind == Kind::kDelete) {
    sink.Message(v1::Result::kRemoveFieldNumber, answer);
  }
}

template <typename Request>
void SetBound(const Field& field, auto& options) {
  // Every key compares with this much of a bound as it does with the whole.
  const std::string_view bound = field.bytes.substr(0, kMaxKeyBytes + 1);
  if (field.tag == BytesTag(Request::kStartKeyFieldNumber)) {
    options.start_key = bound;
  } else if (field.tag == BytesTag(Request::kEndKeyFieldNumber)) {
    options.end_key = bound;
  } else if (field.tag == BytesTag(Request::kPrefixFieldNumber)) {
    options.prefix = bound;
  }
}

void WriteEntry(auto& sink, int field, const ScanEntry& entry) {
  sink.Message(field, [&](auto& fields) {
    fields.Bytes(v1::Entry::kKeyFieldNumber, entry.key);
    fields.Bytes(v1::Entry::kValueFieldNumber, entry.value);
    fields.Number(v1::Entry::kVersionFieldNumber, entry.version);
    fields.Number(v1::Entry::kExpireUnixMillisFieldNumber, entry.expire_unix_millis);
  });
}

auto WatchResponseOf(const WatchPage& page) {
  static_assert(static_cast<int>(Change::Kind::kPut) == v1::Change::KIND_PUT &&
                static_cast<int>(Change::Kind::kDelete) == v1::Change::KIND_DELETE &&
                static_cast<int>(Change::Kind::kExpire) == v1::Change::KIND_EXPIRE);
  return [&page](auto& sink) {
    for (const Change& change : page.changes) {
      sink.Message(v1::WatchResponse::kChangesFieldNumber, [&](auto& fields) {
        fields.Number(v1::Change::kKindFieldNumber, static_cast<uint64_t>(change.kind));
        WriteEntry(fields, v1::Change::kEntryFieldNumber, change.entry);
      });
    }
    sink.Bytes(v1::WatchResponse::kPositionFieldNumber, page.position);
    sink.Number(v1::WatchResponse::kCaughtUpFieldNumber, page.caught_up ? 1 : 0);
  };
}

void EncodeWhole(const auto& response, absl::FunctionRef<uint8_t*(size_t)> allocate) {
  const size_t size = SizeSink::Of(response);
  ArraySink::Fill(allocate(size), size, response);
}

bool HasOneOperation(Rpc method) { return method != Rpc::kTxn && method != Rpc::kPipeline; }

}  // namespace

absl::Status DecodeRequest(Rpc method, std::string_view request, Batch& batch) {
  batch.operations.clear();
  if (!DecodeOperations(method, request, batch.operations)) {
    if (batch.operations.size() <= kMaxOperations) return MalformedError();
    return absl::InvalidArgumentError(
        absl::StrCat("too many operations: the limit is ", kMaxOperations, " a message"));
  }
  batch.atomic = method == Rpc::kTxn;
  batch.max_read_bytes = kMaxMessageBytes - batch.operations.size() * kResultOverheadBytes;
  return absl::OkStatus();
}

absl::Status CallStatus(Rpc method, const Batch& batch) {
  if (HasOneOperation(method)) return batch.results.front().status;
  return batch.atomic ? batch.status : absl::OkStatus();
}

void EncodeResponse(Rpc method, const Batch& batch, absl::FunctionRef<uint8_t*(size_t)> allocate) {
  size_t max_error_bytes = std::string::npos;
  const auto response = [&](auto& sink) {
    if (HasOneOperation(method)) {
      WriteAnswer(sink, batch.operations.front().kind, batch.results.front());
      return;
    }
    for (size_t i = 0; i < batch.operations.size(); ++i) {
      sink.Message(v1::TxnResponse::kResultsFieldNumber, [&](auto& fields) {
        WriteResult(fields, batch.operations[i].kind, batch.results[i], max_error_bytes);
      });
    }
  };
  size_t size = SizeSink::Of(response);
  if (size > kMaxMessageBytes) {
    max_error_bytes = kShortErrorBytes;
    size = SizeSink::Of(response);
  }
  ArraySink::Fill(allocate(size), size, response);
}

absl::StatusOr<ScanPlan> DecodeScanRequest(std::string_view request) {
  ScanPlan plan;
  ScanOptions& options = plan.cursor.options;
  const bool valid = ForEachField(request, [&](const Field& field) {
    SetBound<v1::ScanRequest>(field, options);
    if (field.tag == NumberTag(v1::ScanRequest::kLimitFieldNumber)) {
      plan.entries_left = field.number;
    } else if (field.tag == NumberTag(v1::ScanRequest::kReverseFieldNumber)) {
      options.reverse = field.number != 0;
    } else if (field.tag == NumberTag(v1::ScanRequest::kKeysOnlyFieldNumber)) {
      options.keys_only = field.number != 0;
    }
    return true;
  });
  if (!valid) return MalformedError();
  if (plan.entries_left == 0) plan.entries_left = std::numeric_limits<uint64_t>::max();
  return plan;
}

void EncodeScanResponse(std::span<const ScanEntry> entries,
                        absl::FunctionRef<uint8_t*(size_t)> allocate) {
  const auto response = [&](auto& sink) {
    for (const ScanEntry& entry : entries) {
      WriteEntry(sink, v1::ScanResponse::kEntriesFieldNumber, entry);
    }
  };
  EncodeWhole(response, allocate);
}

absl::StatusOr<WatchOptions> DecodeWatchRequest(std::string_view request) {
  WatchOptions options;
  const bool valid = ForEachField(request, [&](const Field& field) {
    SetBound<v1::WatchRequest>(field, options);
    if (field.tag == BytesTag(v1::WatchRequest::kResumeAfterFieldNumber)) {
      options.resume_after = field.bytes.substr(0, kMaxKeyBytes);  // far more than any position
    } else if (field.tag == NumberTag(v1::WatchRequest::kWithExistingFieldNumber)) {
      options.with_existing = field.number != 0;
    } else if (field.tag == NumberTag(v1::WatchRequest::kKeysOnlyFieldNumber)) {
      options.keys_only = field.number != 0;
    }
    return true;
  });
  if (!valid) return MalformedError();
  return options;
}

void EncodeWatchResponse(const WatchPage& page, absl::FunctionRef<uint8_t*(size_t)> allocate) {
  EncodeWhole(WatchResponseOf(page), allocate);
}

absl::StatusOr<ScanOptions> DecodeRangeRequest(Rpc method, std::string_view request) {
  ScanOptions options;
  bool all = false;
  const bool valid = ForEachField(request, [&](const Field& field) {
    method == Rpc::kCount ? SetBound<v1::CountRequest>(field, options)
                          : SetBound<v1::DeleteRangeRequest>(field, options);
    if (field.tag == NumberTag(v1::DeleteRangeRequest::kAllFieldNumber)) all = field.number != 0;
    return true;
  });
  if (!valid) return MalformedError();
  if (method == Rpc::kDeleteRange && !all && options.start_key.empty() && options.end_key.empty() &&
      options.prefix.empty()) {
    return absl::InvalidArgumentError(
        "a range to delete needs a bound that is not empty; to delete every key, set `all`");
  }
  return options;
}

void EncodeKeyCount(uint64_t count, absl::FunctionRef<uint8_t*(size_t)> allocate) {
  static_assert(int{v1::CountResponse::kCountFieldNumber} ==
                int{v1::DeleteRangeResponse::kDeletedFieldNumber});
  EncodeWhole([&](auto& sink) { sink.Number(v1::CountResponse::kCountFieldNumber, count); },
              allocate);
}

}  // namespace pangolin::server
