#!/usr/bin/env bash
# Provides the CHOLMOD and the BLAS that a wheel carries. The argument is the folder for them on macOS and Windows.
set -euo pipefail

case $(uname) in
  Linux)
    dnf install -y suitesparse-devel openblas-devel
    ;;
  Darwin)
    # From source, since Homebrew's needs the newest macOS and brings an OpenMP of its own.
    git clone --quiet --depth 1 --branch v7.8.3 https://github.com/DrTimothyAldenDavis/SuiteSparse.git "$1/source"
    cmake -S "$1/source" -B "$1/build" -DCMAKE_BUILD_TYPE=Release -DCMAKE_INSTALL_PREFIX="$1" \
      -DCMAKE_INSTALL_NAME_DIR="$1/lib" -DSUITESPARSE_ENABLE_PROJECTS='suitesparse_config;amd;camd;colamd;ccolamd;cholmod' \
      -DSUITESPARSE_USE_OPENMP=OFF -DSUITESPARSE_USE_FORTRAN=OFF -DSUITESPARSE_USE_CUDA=OFF -DBUILD_STATIC_LIBS=OFF \
      -DBLA_VENDOR=Apple
    cmake --build "$1/build" --parallel 3 --target install
    ;;
  *)
    "$CONDA/Scripts/conda.exe" create --yes --quiet --prefix "$1" --override-channels --channel conda-forge \
      suitesparse openblas 'libblas=*=*openblas'
    ;;
esac
