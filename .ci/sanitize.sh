# The body of `./run sanitize`.
say "The C++ tests with neither CHOLMOD nor a BLAS, under the address and undefined-behaviour sanitizers"
cmake -S . -B build/sanitized -G Ninja -DCMAKE_BUILD_TYPE=None -DMERKIT_BUILD_TESTS=ON -DMERKIT_SANITIZE=ON \
  -DMERKIT_USE_CHOLMOD=OFF -DMERKIT_USE_BLAS=OFF -DMERKIT_WERROR="${MERKIT_WERROR:-OFF}" >/dev/null
cmake --build build/sanitized -j "$JOBS"
ctest --test-dir build/sanitized --output-on-failure
