"""The container: a ZIP file of one JSON description and NumPy arrays."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError

Path: TypeAlias = str | os.PathLike[str]
Arrays: TypeAlias = dict[str, NDArray[Any]]

FORMAT = "merkit-fit"
VERSION = 1
_DESCRIPTION = "fit.json"


def write_archive(path: Path, description: Mapping[str, Any], arrays: Arrays) -> None:
    """Write the file whole or not at all. The same contents always give the same bytes."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **description}, allow_nan=False)
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member(_DESCRIPTION), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: Path) -> tuple[dict[str, Any], Arrays]:
    """Return the description and the arrays of a file whose version this release can read."""
    with open(_checked(path), "rb") as file:
        with reporting_damage(path):
            archive = zipfile.ZipFile(file)
            description = json.loads(archive.read(_DESCRIPTION))
            version = description["version"]
            if description["format"] != FORMAT or type(version) is not int or version < 1:
                raise ValueError(f"its format is {description['format']!r:.40}, version {version!r:.20}")
        if version > VERSION:
            raise DataError(
                f"{os.fspath(path)} was saved by merkit {description.get('merkit')!s:.20} in format version "
                f"{version}, and this release reads up to version {VERSION}. Upgrade merkit."
            )
        with reporting_damage(path):
            names = (name for name in archive.namelist() if name.endswith(".npy"))
            return description, {name.removesuffix(".npy"): _array(archive.read(name)) for name in names}


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file's contents into one clear error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # ZIP, JSON and NumPy each reject bad bytes with many kinds of exception
        cause = f"it lacks {error}" if type(error) is KeyError else str(error) or type(error).__name__
        raise DataError(
            f"{os.fspath(path)} is damaged, or is not a saved merkit fit: {cause.rstrip('.'):.300}."
        ) from error


def _checked(path: Path) -> Path:
    if not isinstance(path, str | os.PathLike):  # open() would take a number for a file descriptor
        raise DataError(f"path must be a file's name or a pathlib.Path, not {path!r:.60}.")
    return path


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return member


def _array(content: bytes) -> NDArray[Any]:
    """Read a ``.npy`` file without trusting its header to say how much to allocate."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in version 1.0 of NumPy's format")
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufcmM" or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"an array of type {dtype} and shape {shape} is not plain numbers of that size")
    array = np.frombuffer(content, dtype, offset=stream.tell())
    return array.reshape(shape, order="F" if is_fortran else "C").astype(dtype.newbyteorder("="))


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a new file that takes the place of `path` once it is safely on the disk."""
    target = os.path.realpath(_checked(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise DataError(f"Cannot save to {os.fspath(path)}, which is a folder or a device. Name a file.")
    draft = os.path.join(os.path.dirname(target), f".merkit-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # an earlier file keeps its permissions, where there are any
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            error.filename = os.fspath(path)
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
