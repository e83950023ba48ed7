# The copies of kernels/compiled.cpp: one for the compiler's own instructions, and on x86-64 two wider ones.
include(CheckCXXSourceCompiles)

# The compiler is asked, since the system's processor says nothing of a cross build or a universal one.
check_cxx_source_compiles([[
  #if !(defined(__x86_64__) || defined(_M_X64)) || defined(_M_ARM64EC)
  #error
  #endif
  int main() {}]] MERKIT_IS_X86_64)

set(MERKIT_HAS_WIDE_KERNELS OFF)
if(MERKIT_IS_X86_64)
  set(MERKIT_BASELINE_NAME SSE2)
  if(NOT MERKIT_SANITIZE)
    set(MERKIT_HAS_WIDE_KERNELS ON)
  endif()
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64|ARM64)$")
  set(MERKIT_BASELINE_NAME NEON)
else()
  set(MERKIT_BASELINE_NAME "the compiler's baseline")
endif()

if(MSVC)
  # MSVC cannot optimize one file of a debug build, and without inlining a wide copy is not safe.
  set(MERKIT_AVX2_FLAGS $<$<NOT:$<CONFIG:Debug>>:/arch:AVX2>)
  set(MERKIT_AVX512_FLAGS $<$<NOT:$<CONFIG:Debug>>:/arch:AVX512>)
else()
  set(MERKIT_AVX2_FLAGS -O2 -mavx2 -mfma -mbmi -mbmi2)
  if(WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC does not align Windows's stack for wide registers, yet stores them as if it did (its bug 54412).
    list(APPEND MERKIT_AVX2_FLAGS -Wa,-muse-unaligned-vector-move)
  endif()
  set(MERKIT_AVX512_FLAGS ${MERKIT_AVX2_FLAGS} -mavx512f -mavx512cd -mavx512bw -mavx512dq -mavx512vl)
endif()

# Adds a copy to the library. Further arguments are its compiler flags.
function(merkit_add_kernels namespace name)
  set(target merkit_kernels_${namespace})
  add_library(${target} OBJECT kernels/compiled.cpp)
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden
                        INTERPROCEDURAL_OPTIMIZATION OFF)
  target_compile_features(${target} PRIVATE cxx_std_17)
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/cpp)
  target_link_libraries(${target} PRIVATE Eigen3::Eigen)
  target_compile_definitions(${target} PRIVATE MERKIT_INSTRUCTIONS=${namespace} MERKIT_INSTRUCTION_NAME="${name}"
                             EIGEN_MAX_ALIGN_BYTES=64 EIGEN_DONT_VECTORIZE)
  merkit_compiler_options(${target})
  target_compile_options(${target} PRIVATE ${ARGN})
  target_sources(merkit PRIVATE $<TARGET_OBJECTS:${target}>)
endfunction()
