include(CheckCXXSourceCompiles)

# Choosing vector instructions at run time takes GCC 12 on x86-64, and a C library with indirect functions.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT MERKIT_SANITIZE)
  check_cxx_source_compiles([[
    __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) int zero() { return 0; }
    int main() { return zero(); }]] MERKIT_HAS_TARGET_CLONES)
endif()

function(merkit_compiler_options target)
  # None of these changes a computed value; the last two let loops with square roots and choices vectorize.
  target_compile_options(${target} PRIVATE -Wall -Wextra -fopenmp-simd -fno-math-errno -fno-trapping-math)
  # The hot loops are vectorized by hand, so -O3 would only lengthen the build.
  target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O2>)
  if(MERKIT_WERROR)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
  if(MERKIT_SANITIZE)
    set(sanitizers address,undefined)
    if(MERKIT_SANITIZE STREQUAL "thread")
      set(sanitizers thread)
    endif()
    target_compile_options(${target} PRIVATE -fsanitize=${sanitizers} -fno-sanitize-recover=all)
    target_link_options(${target} PUBLIC -fsanitize=${sanitizers})
  endif()
endfunction()

# Most of the time goes into Eigen's templates, which a few large units instantiate only a few times.
function(merkit_unity_build target units)
  get_target_property(sources ${target} SOURCES)
  list(LENGTH sources count)
  math(EXPR batch "(${count} + ${units}) / ${units}")
  set_target_properties(${target} PROPERTIES UNITY_BUILD ${MERKIT_UNITY_BUILD} UNITY_BUILD_BATCH_SIZE ${batch})
endfunction()
