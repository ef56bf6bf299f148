#include "tests/bench/disk/engines.h"

#include <lmdb.h>

#include <array>
#include <stdexcept>

#include <pangolin/store.h>
#include <rocksdb/db.h>
#include <rocksdb/write_batch.h>

#include "tests/bench/store/caller.h"

namespace pangolin::bench {
namespace {

class PangolinEngine final : public Engine {
 public:
  // About a fifth of the pool is used by a million keys, and half by ten million.
  PangolinEngine(const std::string& folder, uint64_t keys) {
    auto pool = Pool::Create(folder + "/pool", (704 + keys * 336 / (1 << 20)) << 20);
    Require(pool.status());
    auto store = Store::Open(*std::move(pool));
    Require(store.status());
    store_ = *std::move(store);
  }

  void Put(std::span<const Pair> pairs) override {
    thread_local Batch batch;
    batch.operations.clear();
    for (const auto& [key, value] : pairs) {
      batch.operations.push_back({Operation::Kind::kPut, key, value});
    }
    store_->Execute(std::array{&batch});
    for (const Result& result : batch.results) Require(result.status);
  }

  std::string Get(std::string_view key) override {
    auto value = store_->Get(key);
    Require(value.status());
    return std::move(*value).value_or("");
  }

 private:
  std::unique_ptr<Store> store_;
};

// Debian's defaults, but for compression.
class RocksEngine final : public Engine {
 public:
  explicit RocksEngine(const std::string& folder) {
    rocksdb::Options options;
    options.create_if_missing = true;
    options.compression = rocksdb::kNoCompression;
    rocksdb::DB* db = nullptr;
    Check(rocksdb::DB::Open(options, folder + "/rocksdb", &db));
    db_.reset(db);
  }

  void Put(std::span<const Pair> pairs) override {
    rocksdb::WriteBatch batch;
    for (const auto& [key, value] : pairs) Check(batch.Put(key, value));
    rocksdb::WriteOptions options;
    options.sync = true;
    Check(db_->Write(options, &batch));
  }

  std::string Get(std::string_view key) override {
    std::string value;
    Check(db_->Get({}, key, &value));
    return value;
  }

 private:
  static void Check(const rocksdb::Status& status) {
    if (!status.ok()) throw std::runtime_error(status.ToString());
  }

  std::unique_ptr<rocksdb::DB> db_;
};

class LmdbEngine final : public Engine {
 public:
  LmdbEngine(const std::string& folder, uint64_t keys) {
    MDB_env* environment = nullptr;
    Check(mdb_env_create(&environment));
    environment_.reset(environment);
    Check(mdb_env_set_mapsize(environment, (1024 + keys / 1024) << 20));
    Check(mdb_env_open(environment, folder.c_str(), 0, 0600));
    Transaction transaction = Begin(0);
    Check(mdb_dbi_open(transaction.get(), nullptr, 0, &table_));
    Check(mdb_txn_commit(transaction.release()));
  }

  void Put(std::span<const Pair> pairs) override {
    Transaction transaction = Begin(0);
    for (const auto& [key, value] : pairs) {
      std::array both{ValueOf(key), ValueOf(value)};
      Check(mdb_put(transaction.get(), table_, &both.front(), &both.back(), 0));
    }
    Check(mdb_txn_commit(transaction.release()));
  }

  std::string Get(std::string_view key) override {
    const Transaction transaction = Begin(MDB_RDONLY);
    MDB_val wanted = ValueOf(key);
    MDB_val found{};
    Check(mdb_get(transaction.get(), table_, &wanted, &found));
    return {static_cast<const char*>(found.mv_data), found.mv_size};
  }

 private:
  using Transaction = std::unique_ptr<MDB_txn, decltype(&mdb_txn_abort)>;

  static void Check(int code) { Require(code == 0, mdb_strerror(code)); }
  static MDB_val ValueOf(std::string_view text) {
    return {text.size(), const_cast<char*>(text.data())};  // only read
  }
  Transaction Begin(unsigned flags) {
    MDB_txn* transaction = nullptr;
    Check(mdb_txn_begin(environment_.get(), nullptr, flags, &transaction));
    return {transaction, &mdb_txn_abort};
  }

  std::unique_ptr<MDB_env, decltype(&mdb_env_close)> environment_{nullptr, &mdb_env_close};
  MDB_dbi table_ = 0;
};

}  // namespace

std::unique_ptr<Engine> MakeEngine(const std::string& name, const std::string& folder,
                                   uint64_t keys) {
  if (name == "rocksdb") return std::make_unique<RocksEngine>(folder);
  if (name == "lmdb") return std::make_unique<LmdbEngine>(folder, keys);
  Require(name == "pangolin", "--engine is pangolin, rocksdb or lmdb");
  return std::make_unique<PangolinEngine>(folder, keys);
}

}  // namespace pangolin::bench
