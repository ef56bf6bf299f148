# GCC stops inlining once a file has grown by 40%, which leaves even string_view's members as calls.
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND NOT PANGOLIN_SANITIZE)
  add_compile_options(
    "$<$<CONFIG:Release>:--param=inline-unit-growth=300;--param=max-inline-insns-auto=60;-fno-plt>")
endif()

# One target a layer. A layer links, and includes, only those above it in this file.
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)

pangolin_library(pangolin_base
  SOURCES base/wide.cc
  DEPS absl::status absl::statusor absl::strings absl::str_format Threads::Threads)
target_compile_features(pangolin_base PUBLIC cxx_std_20)
target_include_directories(pangolin_base PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)

add_subdirectory(media)

pangolin_library(pangolin_format SOURCES format/geometry.cc DEPS pangolin_base)

pangolin_library(pangolin_redundancy
  SOURCES redundancy/bad_page.cc redundancy/checksum.cc redundancy/chunk_inspection.cc
          redundancy/column.cc redundancy/device.cc redundancy/fault_ledger.cc
          redundancy/fault_lists.cc redundancy/mirrored_page.cc redundancy/page_proof.cc
          redundancy/parity.cc redundancy/read_ahead.cc
          redundancy/unit_repair.cc redundancy/volume.cc
  DEPS pangolin_format pangolin_media PkgConfig::ISAL)

pangolin_library(pangolin_log
  SOURCES log/borrower.cc log/checkpoint.cc log/chunk_table.cc log/flusher.cc log/journal.cc
          log/log_scan.cc log/overflow.cc
  DEPS pangolin_redundancy)

pangolin_library(pangolin_heap
  SOURCES heap/entry_guess.cc heap/free_chunks.cc heap/heap.cc heap/slot_cache.cc
  DEPS pangolin_redundancy absl::btree)

pangolin_library(pangolin_tx
  SOURCES tx/apply.cc tx/change_set.cc tx/committer.cc tx/direct_reader.cc
          tx/engine.cc tx/extent_buffer.cc
          tx/mender.cc tx/record_builder.cc tx/slot_buffer.cc
          tx/transaction_impl.cc tx/unreadable_retry.cc tx/verified_read.cc
  DEPS pangolin_heap pangolin_log)

pangolin_library(pangolin_recovery SOURCES recovery/recovery.cc recovery/replay.cc DEPS pangolin_tx)

pangolin_library(pangolin_scrub SOURCES scrub/scrub_pass.cc scrub/scrubber.cc DEPS pangolin_tx)

pangolin_library(pangolin_pool
  SOURCES pool/blank_zone.cc pool/find_superblock.cc pool/growth.cc pool/injection.cc pool/open.cc
          pool/pacer.cc pool/pool.cc pool/superblock.cc pool/transaction.cc pool/watchman.cc
  DEPS pangolin_recovery pangolin_scrub)

add_subdirectory(kv)

include(CMakePackageConfigHelpers)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/Pangolin)
set_target_properties(pangolin_engine PROPERTIES EXPORT_NAME engine)
write_basic_package_version_file(PangolinConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS pangolin_base pangolin_media pangolin_format pangolin_redundancy pangolin_log
                pangolin_heap pangolin_tx pangolin_recovery pangolin_scrub pangolin_pool
                pangolin_engine
        EXPORT PangolinTargets COMPONENT engine)
install(EXPORT PangolinTargets NAMESPACE Pangolin:: DESTINATION ${package_folder} COMPONENT engine)
install(FILES PangolinConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/PangolinConfigVersion.cmake
        DESTINATION ${package_folder} COMPONENT engine)
install(DIRECTORY include/pangolin TYPE INCLUDE COMPONENT engine PATTERN internal EXCLUDE)
