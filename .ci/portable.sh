# The body of `./run portable`, for an x86-64 Debian. Its arguments choose among windows, arm and clang.
portable=$PWD/build/portable

# Arguments: a folder's name, and options for CMake. There is no CHOLMOD or BLAS for another system here.
cross_test() {
  # doctest's own package would put all of /usr/include before the other system's headers.
  mkdir -p "$portable/doctest"
  cp -r /usr/include/doctest "$portable/doctest"
  cat >"$portable/doctest/doctestConfig.cmake" <<'TEXT'
add_library(doctest::doctest INTERFACE IMPORTED)
target_include_directories(doctest::doctest INTERFACE ${CMAKE_CURRENT_LIST_DIR})
TEXT
  cmake -S . -B "$portable/$1" -G Ninja -DMERKIT_BUILD_TESTS=ON -DMERKIT_WERROR=ON -DMERKIT_USE_CHOLMOD=OFF \
    -DMERKIT_USE_BLAS=OFF -Ddoctest_DIR="$portable/doctest" "${@:2}" >/dev/null
  cmake --build "$portable/$1" -j "$JOBS"
  ctest --test-dir "$portable/$1" --verbose | grep -vE '^$|Environment|Working'
}

check_windows() {
  say "The C++ tests for Windows: built with MinGW, run under Wine"
  WINEPREFIX=$portable/wine WINEDEBUG=-all cross_test windows -DCMAKE_SYSTEM_NAME=Windows -DCMAKE_SYSTEM_PROCESSOR=AMD64 \
    -DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix -DCMAKE_EXE_LINKER_FLAGS=-static -DCMAKE_CROSSCOMPILING_EMULATOR=wine
}

check_arm() {
  say "The C++ tests for ARM64, run under QEMU"
  cross_test arm -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
    -DCMAKE_CXX_FLAGS=-Wno-psabi '-DCMAKE_CROSSCOMPILING_EMULATOR=qemu-aarch64;-L;/usr/aarch64-linux-gnu'
}

check_clang() {
  local folder=$portable/clang environment=$portable/clang-venv
  say "Clang and libc++, with CHOLMOD and OpenBLAS: the C++ tests, and the Python tests of the fits and the bindings"
  rm -rf "$environment"
  python -m venv --without-pip "$environment"
  # Debian's libc++ brings a second unwinder. Unless GCC's comes first, other extensions crash when they throw.
  CXX=clang++ CXXFLAGS=-stdlib=libc++ python -m pip wheel -q --no-deps --no-build-isolation -w "$environment" . \
    -C "build-dir=$folder" -C cmake.define.MERKIT_BUILD_TESTS=ON -C cmake.define.MERKIT_WERROR=ON \
    -C cmake.define.MERKIT_USE_CHOLMOD=ON -C cmake.define.MERKIT_USE_BLAS=ON \
    -C cmake.define.CMAKE_MODULE_LINKER_FLAGS=-Wl,--no-as-needed,-lgcc_s
  ctest --test-dir "$folder" --output-on-failure
  python -m pip --python "$environment/bin/python" install -q --no-compile "$environment"/merkit-*.whl pytest matplotlib
  ldd "$environment"/lib/*/site-packages/merkit/_core*.so | grep 'libc++'
  MPLBACKEND=agg "$environment/bin/python" -c 'import merkit, matplotlib.pyplot' # which throws as it loads
  "$environment/bin/python" -m pytest -q -p no:cacheprovider \
    tests/python/test_{published_fits,response_fits,correlated_fits,bindings,guest,runtime}.py

  say "That build takes the widest instructions that a processor has, and runs on one with no AVX"
  local instructions='import merkit; print(merkit.build_info()["vector_instructions"])'
  qemu-x86_64 -cpu Haswell "$environment/bin/python" -c "$instructions" 2>/dev/null | grep -x AVX2
  qemu-x86_64 -cpu Nehalem "$environment/bin/python" -c "$instructions" | grep -x SSE2
  qemu-x86_64 -cpu Nehalem "$folder/tests/cpp/merkit_tests"
}

(($#)) || set -- windows arm clang
for system in "$@"; do
  "check_$system"
done
