# The body of `./run lint`.
say "ruff, mypy, import-linter and the manual"
ruff check python tests docs .ci
ruff format --check python tests docs .ci
mypy
lint-imports --no-cache
mkdocs build --strict --quiet --site-dir build/site

say "clang-format and clang-tidy"
find cpp include tests docs -name '*.[ch]pp' -print0 | xargs -0 clang-format --dry-run --Werror
# On the unity sources, since most of the time for each unit goes into parsing Eigen.
find "$BUILD" -name 'unity_*.cxx' -print0 |
  xargs -0 -n 1 -P "$JOBS" clang-tidy --quiet -p "$BUILD" --config-file .clang-tidy \
    --extra-arg=-Wno-deprecated-declarations # GCC 12's own standard library sets it off
