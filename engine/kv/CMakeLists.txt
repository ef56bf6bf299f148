pangolin_library(pangolin_engine
  SOURCES janitor.cc store.cc audit/auditor.cc audit/doubt_keeper.cc audit/expiry_check.cc
          audit/heap_check.cc audit/index_check.cc audit/node_check.cc audit/pass.cc
          audit/relinker.cc backup/backup.cc backup/copier.cc backup/decoder.cc backup/encoder.cc
          backup/frames.cc backup/restore.cc backup/snapshot.cc backup/spool.cc backup/walk.cc
          expiry/backfill.cc expiry/clock.cc expiry/expiry_index.cc expiry/reaper.cc
          index/key_ranges.cc index/look_ahead.cc index/node.cc index/node_cache.cc index/reader.cc
          index/scan.cc index/tree_writer.cc record/drafts.cc record/record.cc record/relocation.cc
          record/room.cc repair/drill.cc repair/loss.cc repair/salvage.cc write/mutator.cc
          write/step.cc write/workspace.cc write/write_queue.cc write/writer.cc
  DEPS pangolin_pool absl::btree)
