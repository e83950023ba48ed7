# The body of `./run sanitize`.

# Arguments: a folder's name, the value of MERKIT_SANITIZE, and whether to use CHOLMOD and a BLAS.
build_sanitized() {
  cmake -S . -B "build/$1" -G Ninja -DCMAKE_BUILD_TYPE=None -DMERKIT_BUILD_TESTS=ON -DMERKIT_SANITIZE="$2" \
    -DMERKIT_USE_CHOLMOD="$3" -DMERKIT_USE_BLAS="$3" -DMERKIT_WERROR="${MERKIT_WERROR:-OFF}" >/dev/null
  cmake --build "build/$1" -j "$JOBS"
}

say "The C++ tests with CHOLMOD and a BLAS, under the address and undefined-behaviour sanitizers"
build_sanitized sanitized ON "${MERKIT_USE_CHOLMOD:-AUTO}"
ctest --test-dir build/sanitized --output-on-failure

say "The C++ tests with neither, under the thread sanitizer"
build_sanitized thread-sanitized thread OFF
# GCC 12's thread sanitizer cannot start under the wider address randomization of newer kernels.
fixed_addresses=(setarch "$(uname -m)" -R)
"${fixed_addresses[@]}" true 2>/dev/null || fixed_addresses=()
"${fixed_addresses[@]}" ctest --test-dir build/thread-sanitized --output-on-failure
