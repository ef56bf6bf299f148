pkg_check_modules(PMEM REQUIRED IMPORTED_TARGET libpmem libpmem2)

pangolin_library(pangolin_media
  SOURCES backing_file.cc block_map.cc cached_file.cc direct_view.cc disk_media.cc dry_run_media.cc
          fault_guard.cc file_name.cc file_system.cc held_media.cc held_pages.cc mapped_media.cc
          mapping.cc media.cc pmem_media.cc pool_file.cc unnamed_file.cc
  DEPS pangolin_base absl::flat_hash_map absl::flat_hash_set absl::inlined_vector
       PkgConfig::PMEM PkgConfig::ISAL)

# For tests only, so it is built only when one asks for it.
pangolin_library(pangolin_simulated_media
  SOURCES shared_image.cc simulated_media.cc simulated_page_cache.cc volatile_stores.cc
  DEPS pangolin_media)
set_target_properties(pangolin_simulated_media PROPERTIES EXCLUDE_FROM_ALL ON)
