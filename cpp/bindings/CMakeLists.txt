find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
# The bindings replace a private hook of pybind11, so a later version must pass test_bindings.py first.
find_package(pybind11 3.0...<3.2 CONFIG REQUIRED)

pybind11_add_module(_core NO_EXTRAS criterion.cpp families.cpp interpreter.cpp module.cpp predictor.cpp
                    relations.cpp response.cpp)
target_link_libraries(_core PRIVATE merkit::merkit)
merkit_compiler_options(_core)
merkit_unity_build(_core 1)
merkit_optimize_less(_core 1)
# The extension exports its entry point alone, so that its Eigen cannot be confused with another's.
set_target_properties(merkit PROPERTIES CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
install(TARGETS _core LIBRARY DESTINATION merkit COMPONENT python)
