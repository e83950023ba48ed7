# A unity build cuts this list into equal counts. In this order its two halves take about as long.
add_library(merkit
  runtime/checks.cpp
  runtime/machine.cpp
  runtime/parallel.cpp
  system/control_groups.cpp
  system/library_threads.cpp
  criteria/adaptive_quadrature.cpp
  criteria/block_pirls.cpp
  criteria/block_work.cpp
  criteria/criterion.cpp
  criteria/deviance.cpp
  criteria/doubts.cpp
  criteria/family_map.cpp
  criteria/gauss_hermite.cpp
  criteria/glmer_deviance.cpp
  criteria/glmer_evaluator.cpp
  criteria/lmer_deviance.cpp
  criteria/optimum.cpp
  criteria/other_starts.cpp
  criteria/penalty.cpp
  criteria/pirls.cpp
  criteria/profile.cpp
  criteria/profiled_beta.cpp
  criteria/random_walks.cpp
  criteria/restarts.cpp
  criteria/starting_values.cpp
  criteria/summed_deviance.cpp
  families/catalog.cpp
  families/compois.cpp
  families/counts.cpp
  families/cumulative.cpp
  families/exponential_continuous.cpp
  families/exponential_discrete.cpp
  families/proportions.cpp
  families/series.cpp
  families/student.cpp
  families/tweedie.cpp
  fitted/many.cpp
  fitted/model.cpp
  fitted/prediction.cpp
  fitted/stages.cpp
  jets/arithmetic.cpp
  jets/functions.cpp
  jets/jet_space.cpp
  kernels/kernels.cpp
  linalg/bundles.cpp
  linalg/cholesky.cpp
  linalg/dense.cpp
  linalg/dense_cholesky.cpp
  linalg/dense_factors.cpp
  linalg/dissection.cpp
  linalg/eigen_cholesky.cpp
  linalg/fill.cpp
  linalg/index_map.cpp
  linalg/lanczos.cpp
  linalg/matrix_stack.cpp
  linalg/panels.cpp
  linalg/row_permutation.cpp
  linalg/small_matrices.cpp
  linalg/sparse_gram.cpp
  linalg/supernodal_factor.cpp
  linalg/vector_ops.cpp
  model/builtin_family.cpp
  model/covariance.cpp
  model/density.cpp
  model/density_kernel.cpp
  model/differentiate.cpp
  model/edges.cpp
  model/family.cpp
  model/links.cpp
  model/response.cpp
  model/response_block.cpp
  model/response_state.cpp
  model/row_arguments.cpp
  optimize/descent.cpp
  optimize/finish.cpp
  predictor/covariance_map.cpp
  predictor/dense_congruence.cpp
  predictor/factored_remainder.cpp
  predictor/fixed_design.cpp
  predictor/fixed_matrix.cpp
  predictor/general_blocks.cpp
  predictor/general_factorization.cpp
  predictor/general_layout.cpp
  predictor/general_products.cpp
  predictor/iterative_remainder.cpp
  predictor/lay_out_sparse.cpp
  predictor/lay_out_terms.cpp
  predictor/partition.cpp
  predictor/predictor.cpp
  predictor/predictor_block.cpp
  predictor/predictor_state.cpp
  predictor/public_lambda.cpp
  predictor/scratch.cpp
  predictor/structured_factorization.cpp
  predictor/structured_layout.cpp
  predictor/structured_products.cpp
  predictor/term_map.cpp
  relations/fields.cpp
  relations/known_matrices.cpp
  relations/matern.cpp
  relations/pedigree.cpp
  relations/root.cpp
  relations/rooted_relation.cpp
  relations/time_series.cpp)
add_library(merkit::merkit ALIAS merkit)

set_target_properties(merkit PROPERTIES POSITION_INDEPENDENT_CODE ON WINDOWS_EXPORT_ALL_SYMBOLS ON VERSION ${PROJECT_VERSION}
                      SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
target_compile_features(merkit PUBLIC cxx_std_17)
target_include_directories(merkit
  PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>
  PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(merkit PUBLIC Eigen3::Eigen PRIVATE Threads::Threads)
merkit_compiler_options(merkit)

# Eigen picks its allocator by the instruction set, and arrays are freed on the other side of the interface,
# by code that may have been compiled for another. A fixed alignment makes both sides agree.
target_compile_definitions(merkit PUBLIC EIGEN_MAX_ALIGN_BYTES=64
                           PRIVATE MERKIT_VERSION="${PROJECT_VERSION}" EIGEN_DONT_PARALLELIZE)

if(MERKIT_HAS_CHOLMOD)
  target_sources(merkit PRIVATE linalg/cholmod_cholesky.cpp)
  target_link_libraries(merkit PRIVATE merkit::CHOLMOD)
endif()
if(MERKIT_HAS_BLAS)
  target_link_libraries(merkit PRIVATE BLAS::BLAS)
endif()
foreach(feature CHOLMOD BLAS OPENBLAS MKL ACCELERATE WIDE_KERNELS)
  if(MERKIT_HAS_${feature})
    target_compile_definitions(merkit PRIVATE MERKIT_HAS_${feature})
  endif()
endforeach()

if(WIN32)
  target_sources(merkit PRIVATE system/windows.cpp)
  set_source_files_properties(system/windows.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
else()
  target_sources(merkit PRIVATE system/posix.cpp)
endif()

if(MERKIT_HAS_WIDE_KERNELS)
  target_sources(merkit PRIVATE system/processor.cpp)
endif()

if(MERKIT_SANITIZE)
  merkit_unity_build(merkit 1) # instrumented templates cost too much to compile twice
else()
  merkit_unity_build(merkit ${MERKIT_UNITY_UNITS})
endif()

merkit_add_kernels(baseline "${MERKIT_BASELINE_NAME}")
if(MERKIT_HAS_WIDE_KERNELS)
  merkit_add_kernels(avx2 AVX2 ${MERKIT_AVX2_FLAGS})
  merkit_add_kernels(avx512 AVX-512 ${MERKIT_AVX512_FLAGS})
endif()
