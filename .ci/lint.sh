# The body of `./run lint`.
say "ruff, mypy, import-linter and the manual"
ruff check python tests docs .ci
ruff format --check python tests docs .ci
mypy
lint-imports --no-cache
NO_MKDOCS_2_WARNING=1 mkdocs build --strict --quiet --site-dir build/site

say "The GitHub workflow, and cibuildwheel's settings"
check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml
zizmor --offline --quiet .github
for system in linux macos windows; do
  cibuildwheel --platform "$system" --print-build-identifiers >/dev/null
done

say "clang-format and clang-tidy"
find cpp include tests docs -name '*.[ch]pp' -print0 | xargs -0 clang-format --dry-run --Werror
# On the unity sources, since most of the time for each unit goes into parsing Eigen.
find "$BUILD" cpp/kernels \( -name 'unity_*.cxx' -o -name compiled.cpp \) -print0 |
  xargs -0 -n 1 -P "$JOBS" clang-tidy --quiet -p "$BUILD" --config-file .clang-tidy \
    --extra-arg=-Wno-unused-command-line-argument \
    --extra-arg=-Wno-deprecated-declarations # GCC 12's own standard library sets it off
