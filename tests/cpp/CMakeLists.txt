find_package(doctest REQUIRED)

add_executable(merkit_tests main.cpp test_cholesky.cpp test_criteria.cpp test_densities.cpp test_extensions.cpp
                            test_fit.cpp test_jets.cpp test_kernels.cpp test_model.cpp test_relations.cpp
                            test_runtime.cpp test_scale.cpp)
target_include_directories(merkit_tests PRIVATE ${PROJECT_SOURCE_DIR}/cpp ${PROJECT_SOURCE_DIR}/docs/examples/cpp)
target_link_libraries(merkit_tests PRIVATE merkit::merkit doctest::doctest)
if(MERKIT_HAS_OPENBLAS)
  target_compile_definitions(merkit_tests PRIVATE MERKIT_HAS_OPENBLAS)
  target_link_libraries(merkit_tests PRIVATE BLAS::BLAS)
endif()
merkit_compiler_options(merkit_tests)
merkit_unity_build(merkit_tests 1)
set_source_files_properties(main.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_compile_options(merkit_tests PRIVATE -O0)  # the tests take longer to optimize than to run

add_test(NAME merkit_tests COMMAND merkit_tests)
