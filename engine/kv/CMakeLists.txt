pangolin_library(pangolin_engine
  SOURCES copier.cc drafts.cc drill.cc janitor.cc key_ranges.cc look_ahead.cc loss.cc mutator.cc
          node.cc node_cache.cc reader.cc record.cc relocation.cc room.cc salvage.cc scan.cc
          step.cc store.cc tree_writer.cc workspace.cc write_queue.cc writer.cc
          audit/auditor.cc audit/doubt_keeper.cc audit/expiry_check.cc audit/heap_check.cc
          audit/index_check.cc audit/node_check.cc audit/pass.cc audit/relinker.cc
          backup/backup.cc backup/decoder.cc backup/encoder.cc backup/frames.cc
          backup/restore.cc backup/snapshot.cc backup/spool.cc backup/walk.cc
          expiry/backfill.cc expiry/clock.cc expiry/expiry_index.cc expiry/reaper.cc
  DEPS pangolin_pool)
