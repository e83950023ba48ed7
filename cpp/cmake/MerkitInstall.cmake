# Installs the library, its headers, and the package that find_package(merkit) reads.
include(CMakePackageConfigHelpers)

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/merkit)
install(TARGETS merkit EXPORT merkitTargets)
install(DIRECTORY include/merkit TYPE INCLUDE)
install(EXPORT merkitTargets NAMESPACE merkit:: DESTINATION ${package_folder})

configure_package_config_file(cpp/cmake/merkitConfig.cmake.in merkitConfig.cmake INSTALL_DESTINATION ${package_folder})
write_basic_package_version_file(merkitConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/merkitConfig.cmake ${PROJECT_BINARY_DIR}/merkitConfigVersion.cmake
              cpp/cmake/FindMerkitCHOLMOD.cmake
        DESTINATION ${package_folder})
