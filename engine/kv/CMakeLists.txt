pangolin_library(pangolin_engine
  SOURCES background.cc execute.cc ranges.cc store.cc audit/auditor.cc audit/doubt_keeper.cc
          audit/expiry_check.cc audit/heap_check.cc audit/index_check.cc audit/loss.cc
          audit/node_check.cc audit/pass.cc audit/relinker.cc backup/backup.cc backup/copier.cc
          backup/decoder.cc backup/encoder.cc backup/frames.cc backup/restore.cc backup/snapshot.cc
          backup/spool.cc backup/walk.cc commit/group.cc commit/parallel_writers.cc
          commit/serial_writer.cc commit/write_queue.cc expiry/backfill.cc expiry/reaper.cc
          history/change.cc history/feed.cc history/history.cc history/interests.cc
          history/leash.cc history/membership.cc
          history/position.cc history/recorder.cc history/ring.cc history/run_list.cc
          history/segments.cc index/key_cache.cc index/key_ranges.cc index/node.cc
          index/node_cache.cc locks/graveyard.cc locks/object_locks.cc read/capacity.cc
          read/committed.cc read/look_ahead.cc read/prefetcher.cc read/reader.cc
          read/reader_records.cc read/reading.cc read/reads.cc read/request.cc read/scan.cc
          record/record.cc record/store_clock.cc repair/injection.cc repair/salvage.cc
          replica/applier.cc replica/log_cutter.cc replica/log_reader.cc replica/replica.cc
          watch/existing.cc watch/follower.cc watch/watcher.cc write/drafts.cc write/expiry_index.cc
          write/judge.cc write/key_finder.cc write/mutator.cc write/relocation.cc
          write/tree_writer.cc write/workspace.cc
  DEPS pangolin_pool absl::btree absl::cleanup absl::flat_hash_set)
