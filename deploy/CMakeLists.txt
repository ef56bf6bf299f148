# What is installed beside the programs and libraries, and the .deb that holds it all.

# pangolin_man_page(PROGRAM SECTION)
function(pangolin_man_page program section)
  set(source ${CMAKE_CURRENT_SOURCE_DIR}/man)
  set(page ${CMAKE_CURRENT_BINARY_DIR}/${program}.${section}.gz)
  add_custom_command(
    OUTPUT ${page}
    COMMAND ${source}/generate $<TARGET_FILE:${program}> ${section} ${source}/${program}.roff ${page}
    DEPENDS ${program} man/generate man/help-to-roff.awk man/${program}.roff
    VERBATIM)
  add_custom_target(${program}_man_page ALL DEPENDS ${page})
  install(FILES ${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section} COMPONENT manual)
endfunction()

pangolin_man_page(pangolind 8)
pangolin_man_page(pangolinctl 1)
pangolin_man_page(pangolin-pool 8)

set(top ${PROJECT_SOURCE_DIR})
set(doc_folder ${CMAKE_INSTALL_DATAROOTDIR}/doc/pangolin)
install(FILES ${top}/README.md DESTINATION ${doc_folder} COMPONENT manual)
install(FILES ${top}/LICENSE RENAME copyright DESTINATION ${doc_folder} COMPONENT manual)
install(DIRECTORY ${top}/docs DESTINATION ${doc_folder} COMPONENT manual)
# The config is only an example here: `cmake --install` would overwrite one that had been edited.
install(FILES alerts.yml haproxy.cfg ${top}/config/pangolind.toml
        DESTINATION ${CMAKE_INSTALL_DATADIR}/pangolin COMPONENT manual)

# The engine installs these too. Either library is then enough for find_package(Pangolin).
install(FILES ${top}/engine/PangolinConfig.cmake
              ${PROJECT_BINARY_DIR}/engine/PangolinConfigVersion.cmake
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/Pangolin COMPONENT client)

# These name /usr and /etc outright, so only the .deb has them.
set(deb_only COMPONENT service EXCLUDE_FROM_ALL)
install(FILES ${top}/config/pangolind.toml DESTINATION /etc/pangolin ${deb_only})
install(FILES pangolind.service DESTINATION lib/systemd/system ${deb_only})

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_NAME pangolin)
set(CPACK_PACKAGE_CONTACT "The Pangolin authors" CACHE STRING "The Maintainer of the .deb")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "self-healing persistent key-value server")
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
"Pangolin serves an ordered, transactional store over gRPC, from persistent
memory or any disk, and rebuilds damaged pages from parity while it serves.
This package has the daemon, its tools, and the C++ client and engine
libraries. Building against those needs the suggested -dev packages.")
set(CPACK_STRIP_FILES ON)
# Whatever the builder's umask.
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_COMPONENTS_GROUPING ALL_COMPONENTS_IN_ONE)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION database)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
# For useradd in postinst, and for the kill that reloads the unit.
set(CPACK_DEBIAN_PACKAGE_DEPENDS "passwd, procps")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "haproxy, ndctl, prometheus, libabsl-dev, libgrpc++-dev, \
libisal-dev, libpmem-dev, libpmem2-dev, libprotobuf-dev, libssl-dev, pkgconf")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA conffiles postinst postrm prerm)
list(TRANSFORM CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA PREPEND ${CMAKE_CURRENT_SOURCE_DIR}/debian/)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
