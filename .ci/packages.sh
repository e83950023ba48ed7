# The body of `./run packages`. Everything is installed outside the checkout.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Arguments: a name, the sparse solver to expect, and what to give pip.
fit_in_new_environment() {
  say "Installing $1 in a new environment"
  python -m venv "$scratch/$1"
  "$scratch/$1/bin/python" -m pip install -q "${@:3}"
  cp docs/examples/quick_start.py "$scratch"
  (cd "$scratch" && "$1/bin/python" quick_start.py | grep -- -92.0263)
  (cd "$scratch" && "$1/bin/python" -c 'import merkit; print(merkit.build_info())' | grep "$2")
}

say "Building the sdist, a wheel from it, and the repaired wheel"
rm -rf dist wheelhouse
python -m build -C cmake.define.MERKIT_USE_CHOLMOD=ON
auditwheel repair dist/*.whl
fit_in_new_environment wheel CHOLMOD wheelhouse/*.whl
if ldd "$scratch"/wheel/lib/*/site-packages/merkit/_core*.so | grep -E 'cholmod|suitesparse|blas|lapack' | grep -v merkit.libs; then
  say "The repaired wheel still uses those libraries of the system."
  exit 1
fi

say "The Python tests on the oldest dependencies that pyproject.toml allows"
mapfile -t oldest < <(sed -n '/^dependencies/,/^\[dependency-groups/p' pyproject.toml | grep -oE '"[^"]+>=[0-9.]+"' | tr -d '"' | sed 's/>=/==/')
"$scratch/wheel/bin/python" -m pip install -q "${oldest[@]}" pytest pytest-xdist hypothesis import-linter ipython 'polars<1.30' 'pyarrow<21' # of the same age
"$scratch/wheel/bin/python" -m pytest -q -n "$JOBS" -p no:cacheprovider

fit_in_new_environment git "'Eigen'" "git+file://$PWD" -C cmake.define.MERKIT_USE_CHOLMOD=OFF \
  -C cmake.define.MERKIT_USE_BLAS=OFF
