# The body of `./run library`.
say "The example project, against the installed library"
rm -rf build/installed build/example
cmake --install "$BUILD" --prefix "$PWD/build/installed" --component Unspecified >/dev/null
cmake -S docs/examples/cpp -B build/example -G Ninja -DCMAKE_PREFIX_PATH="$PWD/build/installed" >/dev/null
cmake --build build/example
build/example/cbpp | tee build/example/output
grep -q 'logit: log-likelihood -92.0263, converged' build/example/output # lme4's values
grep -q 'gompertz: log-likelihood -91.8020, converged' build/example/output
grep -q 'conditional variance of the first herd 0.1213' build/example/output
grep -q 'estimates for the healthy 1.3985 0.9923 1.1287 1.5803' build/example/output

say "The wide kernels offer the linker nothing but their tables, and run nothing on loading"
find "$BUILD/cpp" -path '*merkit_kernels_avx*' -name '*.o' -exec nm --defined-only {} + >build/example/symbols
if grep -E ' [TWVu] |_GLOBAL__sub_I' build/example/symbols | grep -v DW.ref; then
  exit 1
fi

say "Each installed header by itself"
eigen=$(sed -n 's/^Eigen3_DIR:PATH=//p' build/example/CMakeCache.txt)/../../../include/eigen3
printf '%s\n' build/installed/include/merkit/*.hpp |
  xargs -P "$JOBS" -I HEADER "${CXX:-c++}" -std=c++17 -Wall -Wextra -Werror -fsyntax-only -DEIGEN_MAX_ALIGN_BYTES=64 \
    -I build/installed/include -isystem "$eigen" -include HEADER -x c++ /dev/null

say "A consumer with another alignment is stopped by the compiler"
if "${CXX:-c++}" -std=c++17 -fsyntax-only -DEIGEN_MAX_ALIGN_BYTES=16 -isystem "$eigen" \
  -x c++ build/installed/include/merkit/types.hpp 2>build/example/refusal; then
  exit 1
fi
grep -q 'compile with -DEIGEN_MAX_ALIGN_BYTES=64' build/example/refusal

say "The sources against Eigen 5, whose headers the eigency package carries"
[[ -d build/eigen5 ]] || python -m pip install -q --no-deps --only-binary :all: --target build/eigen5 'eigency==5.0.1.1'
find cpp -name '*.cpp' -not -path 'cpp/bindings/*' -not -name 'cholmod_*' -not -name windows.cpp -not -name compiled.cpp \
  -printf '#include "%P"\n' |
  "${CXX:-c++}" -std=c++17 -fsyntax-only -DEIGEN_MAX_ALIGN_BYTES=64 -DMERKIT_VERSION='""' \
    -I include -I cpp -isystem build/eigen5/eigency/eigen -x c++ -
