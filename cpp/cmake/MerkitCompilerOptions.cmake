function(merkit_compiler_options target)
  if(MSVC)
    # Indices are narrowed on purpose (4244, 4267), and getenv is only read (4996).
    target_compile_options(${target} PRIVATE /permissive- /Zc:inline /bigobj /utf-8 /W3 /wd4244 /wd4267 /wd4996)
    set(as_errors /WX)
  else()
    # None of these changes a computed value; the last two let loops with square roots and choices vectorize.
    target_compile_options(${target} PRIVATE -Wall -Wextra -fopenmp-simd -fno-math-errno -fno-trapping-math)
    # The hot loops are vectorized by hand, so -O3 would only lengthen the build.
    target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O2>)
    set(as_errors -Werror)
  endif()
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    target_compile_options(${target} PRIVATE -Wa,-mbig-obj) # a unity source has too many sections otherwise
  endif()
  if(MERKIT_WERROR)
    target_compile_options(${target} PRIVATE ${as_errors})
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

# For code that takes longer to optimize than to run.
function(merkit_optimize_less target level)
  if(NOT MSVC)
    target_compile_options(${target} PRIVATE $<$<CONFIG:Release>:-O${level}>)
  endif()
endfunction()

# Most of the time goes into Eigen's templates, which a few large units instantiate only a few times.
function(merkit_unity_build target units)
  get_target_property(sources ${target} SOURCES)
  list(LENGTH sources count)
  math(EXPR batch "(${count} + ${units}) / ${units}")
  set_target_properties(${target} PROPERTIES UNITY_BUILD ${MERKIT_UNITY_BUILD} UNITY_BUILD_BATCH_SIZE ${batch})
endfunction()
