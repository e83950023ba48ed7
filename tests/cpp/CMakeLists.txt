find_package(doctest REQUIRED)

add_executable(merkit_tests main.cpp test_cholesky.cpp test_criteria.cpp test_densities.cpp test_extensions.cpp
                            test_fit.cpp test_jets.cpp test_kernels.cpp test_model.cpp test_relations.cpp
                            test_runtime.cpp test_scale.cpp)
target_include_directories(merkit_tests PRIVATE ${PROJECT_SOURCE_DIR}/cpp ${PROJECT_SOURCE_DIR}/docs/examples/cpp)
target_link_libraries(merkit_tests PRIVATE merkit::merkit doctest::doctest)
foreach(blas OPENBLAS MKL)
  if(MERKIT_HAS_${blas})
    target_compile_definitions(merkit_tests PRIVATE MERKIT_HAS_${blas})
    target_link_libraries(merkit_tests PRIVATE BLAS::BLAS)
  endif()
endforeach()
merkit_compiler_options(merkit_tests)
merkit_unity_build(merkit_tests 1)
set_source_files_properties(main.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
if(MINGW)
  merkit_optimize_less(merkit_tests 1) # without inlining, Eigen's names overflow the object file's table
else()
  merkit_optimize_less(merkit_tests 0)
endif()

add_test(NAME merkit_tests COMMAND merkit_tests)
