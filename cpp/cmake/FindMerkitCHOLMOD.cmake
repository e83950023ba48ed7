# Defines the target merkit::CHOLMOD. SuiteSparse 5 installs no CMake package, so the header and the shared
# library are looked for directly, which serves every version. CMAKE_PREFIX_PATH points at other places.
find_path(MerkitCHOLMOD_INCLUDE_DIR cholmod.h PATH_SUFFIXES suitesparse)
find_library(MerkitCHOLMOD_LIBRARY cholmod)
mark_as_advanced(MerkitCHOLMOD_INCLUDE_DIR MerkitCHOLMOD_LIBRARY)

include(FindPackageHandleStandardArgs)
find_package_handle_standard_args(MerkitCHOLMOD REQUIRED_VARS MerkitCHOLMOD_LIBRARY MerkitCHOLMOD_INCLUDE_DIR)

if(MerkitCHOLMOD_FOUND AND NOT TARGET merkit::CHOLMOD)
  add_library(merkit::CHOLMOD UNKNOWN IMPORTED)
  set_target_properties(merkit::CHOLMOD PROPERTIES IMPORTED_LOCATION "${MerkitCHOLMOD_LIBRARY}"
                        INTERFACE_INCLUDE_DIRECTORIES "${MerkitCHOLMOD_INCLUDE_DIR}")
endif()
