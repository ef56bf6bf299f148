pangolin_library(pangolin_engine
  SOURCES drafts.cc drill.cc janitor.cc loss.cc mutator.cc node.cc node_cache.cc reader.cc reaper.cc
          record.cc relocation.cc salvage.cc scan.cc step.cc store.cc tree_writer.cc workspace.cc
          writer.cc
  DEPS pangolin_pool)
