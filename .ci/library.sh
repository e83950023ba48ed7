# The body of `./run library`.
say "The example project, against the installed library"
rm -rf build/installed build/example
cmake --install "$BUILD" --prefix "$PWD/build/installed" --component Unspecified >/dev/null
cmake -S docs/examples/cpp -B build/example -G Ninja -DCMAKE_PREFIX_PATH="$PWD/build/installed" >/dev/null
cmake --build build/example
build/example/cbpp | tee build/example/output
grep -q 'logit: log-likelihood -92.0263, converged' build/example/output # lme4's values
grep -q 'gompertz: log-likelihood -91.8020, converged' build/example/output

say "Each installed header by itself"
eigen=$(sed -n 's/^Eigen3_DIR:PATH=//p' build/example/CMakeCache.txt)/../../../include/eigen3
printf '%s\n' build/installed/include/merkit/*.hpp |
  xargs -P "$JOBS" -I HEADER "${CXX:-c++}" -std=c++17 -Wall -Wextra -Werror -fsyntax-only \
    -I build/installed/include -isystem "$eigen" -include HEADER -x c++ /dev/null
