"""The container: a ZIP file of one JSON description and NumPy arrays."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from merkit.errors import DataError
from merkit.formula.limits import memory_size

Path: TypeAlias = str | os.PathLike[str]
Arrays: TypeAlias = dict[str, NDArray[Any]]

FORMAT = "merkit-fit"
VERSION = 3
_SAMPLE = 8192  # entries
_DESCRIPTION = "fit.json"
# A description is refused if it is both larger than this and compressed more than any real text can be.
_PLAUSIBLE_TEXT, _PLAUSIBLE_RATIO = 1 << 22, 500


def write_archive(path: Path, description: Mapping[str, Any], arrays: Arrays) -> None:
    """Write the file whole or not at all. The same contents always give the same bytes."""
    text = json.dumps({"format": FORMAT, **description}, allow_nan=False)
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member(_DESCRIPTION), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy", _shrinks(array)), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[tuple[dict[str, Any], StoredArrays]]:
    """Yield the description and the arrays of a file whose version this release can read."""
    with open(_checked(path), "rb") as file:
        with reporting_damage(path):
            archive = zipfile.ZipFile(file)
            member = archive.getinfo(_DESCRIPTION)
            if member.file_size > max(_PLAUSIBLE_TEXT, _PLAUSIBLE_RATIO * member.compress_size):
                raise ValueError(f"its description would inflate to {member.file_size:,} bytes")
            with archive.open(member) as text:
                description = json.loads(text.read(member.file_size))
            version = description["version"]
            if description["format"] != FORMAT or type(version) is not int or version < 1:
                raise ValueError(f"its format is {description['format']!r:.40}, version {version!r:.20}")
        if version > VERSION:
            raise DataError(
                f"{os.fspath(path)} was saved by merkit {description.get('merkit')!s:.20} in format version "
                f"{version}, and this release reads up to version {VERSION}. Upgrade merkit."
            )
        yield description, StoredArrays(archive)


class StoredArrays(Mapping[str, NDArray[Any]]):
    """An open file's arrays. Each is inflated only when asked for, and its shape can be read before that."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._room = archive, memory_size()
        self._names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> NDArray[Any]:
        with self._opened(name) as (stream, shape, is_fortran, dtype):
            size = math.prod(shape) * dtype.itemsize
            self._room -= size
            if self._room < 0:
                raise ValueError("its arrays would not fit in this machine's memory")
            array = np.frombuffer(stream.read(size), dtype)
        return array.reshape(shape, order="F" if is_fortran else "C").astype(dtype.newbyteorder("="))

    def shape(self, name: str) -> tuple[int, ...]:
        """Return an array's shape, from its header alone."""
        with self._opened(name) as (_, shape, _, _):
            return shape

    @contextlib.contextmanager
    def _opened(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype[Any]]]:
        """Open a member past its header, which must agree with the size that the archive gives."""
        if name not in self._names:
            raise KeyError(name)
        member = self._archive.getinfo(f"{name}.npy")
        with self._archive.open(member) as stream:
            if np.lib.format.read_magic(stream) != (1, 0):
                raise ValueError("an array is not in version 1.0 of NumPy's format")
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            if (
                dtype.kind not in "biufcmM"
                or math.prod(shape) * dtype.itemsize != member.file_size - stream.tell()
            ):
                raise ValueError(
                    f"an array of type {dtype} and shape {shape} is not plain numbers of that size"
                )
            yield stream, shape, is_fortran, dtype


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


def _shrinks(array: NDArray[Any]) -> bool:
    """Judge a large array by a sample. Deflating one of estimates takes long, and gains next to nothing."""
    if array.size <= _SAMPLE:
        return True
    sample = array.flat[:_SAMPLE].tobytes()
    return len(zlib.compress(sample)) < 0.9 * len(sample)


def _member(name: str, is_deflated: bool = True) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED if is_deflated else zipfile.ZIP_STORED
    member.external_attr = 0o644 << 16
    return member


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
