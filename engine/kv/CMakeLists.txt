pangolin_library(pangolin_engine
  SOURCES background.cc store.cc audit/auditor.cc audit/doubt_keeper.cc audit/expiry_check.cc
          audit/heap_check.cc audit/index_check.cc audit/node_check.cc audit/pass.cc
          audit/relinker.cc backup/backup.cc backup/copier.cc backup/decoder.cc backup/encoder.cc
          backup/frames.cc backup/restore.cc backup/snapshot.cc backup/spool.cc backup/walk.cc
          expiry/backfill.cc record/store_clock.cc write/expiry_index.cc expiry/reaper.cc
          index/key_ranges.cc read/look_ahead.cc index/node.cc index/node_cache.cc read/reader.cc
          read/scan.cc write/tree_writer.cc write/drafts.cc record/record.cc write/relocation.cc
          read/capacity.cc repair/injection.cc audit/loss.cc repair/salvage.cc write/mutator.cc
          read/request.cc write/workspace.cc commit/write_queue.cc commit/serial_writer.cc
  DEPS pangolin_pool absl::btree)
