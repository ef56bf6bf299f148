pangolin_test(replication_test
  SOURCES etcd.cc faults.cc guards_test.cc jobs.cc judge.cc pool.cc process.cc
          replication_test.cc run.cc service.cc
  DEPS pangolind_replication)
