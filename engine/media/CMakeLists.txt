pkg_check_modules(PMEM REQUIRED IMPORTED_TARGET libpmem libpmem2)

pangolin_library(pangolin_media
  SOURCES fault_guard.cc mapped_media.cc mapping.cc media.cc pmem_media.cc disk/cached_file.cc
          disk/direct_view.cc disk/disk_media.cc disk/dry_run_media.cc disk/held_media.cc
          disk/held_pages.cc disk/partial_page.cc disk/residency.cc file/backing_file.cc
          file/block_map.cc file/file_name.cc
          file/file_system.cc file/pool_file.cc file/unnamed_file.cc
  DEPS pangolin_base absl::flat_hash_map absl::flat_hash_set absl::inlined_vector
       PkgConfig::PMEM PkgConfig::ISAL)

# For tests only, so it is built only when one asks for it.
pangolin_library(pangolin_simulated_media
  SOURCES simulated/shared_image.cc simulated/simulated_media.cc simulated/simulated_page_cache.cc
          simulated/volatile_stores.cc
  DEPS pangolin_media)
set_target_properties(pangolin_simulated_media PROPERTIES EXCLUDE_FROM_ALL ON)
