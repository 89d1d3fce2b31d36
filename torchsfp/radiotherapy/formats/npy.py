"""Read NumPy's `.npy` arrays, alone or in an `.npz`: in part, and never a pickle."""

import copy
import math
import os
import struct
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from torchsfp.radiotherapy.case.size_limits import MAX_ARRAY_BYTES, check_size

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK\x03\x04"
_END_MARK, _END_RECORD = b"PK\x05\x06", struct.Struct("<4s6xH10x")  # and the count of members
_CHUNK_BYTES = 1 << 22
# NumPy parses a header with `ast`, which in Python 3.11 can fail if two threads use it at once.
_PARSING = threading.Lock()


class ArrayStream:
    """One array whose header has been read and checked against the bytes that follow it."""

    def __init__(self, file: IO[bytes], stored_bytes: int, name: str) -> None:
        self._file, self._name = file, name
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        with _PARSING:
            self.shape, self._fortran_order, self.dtype = (
                np.lib.format.read_array_header_1_0(file)
                if is_first_version
                else np.lib.format.read_array_header_2_0(file)
            )
        if self.dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects, which are never loaded")
        self.size = math.prod(self.shape)
        check_size(self.size * self.dtype.itemsize, MAX_ARRAY_BYTES, f"bytes in {name}")
        self.header_bytes = file.tell()
        if self.header_bytes + self.size * self.dtype.itemsize != stored_bytes:
            raise EOFError(f"{name} does not hold the {self.size} values that it declares")

    def read_all(self) -> np.ndarray:
        return self.read(self.size).reshape(self.shape, order="F" if self._fortran_order else "C")

    def read(self, count: int) -> np.ndarray:
        """The next `count` values."""
        return _read_values(self._file, self.dtype, count)


class Archive:
    """The arrays of an `.npz` file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._zip = zipfile.ZipFile(file)
        _check_directory(self._zip, file)
        self._members: dict[str, zipfile.ZipInfo] = {}
        for member in self._zip.infolist():
            name = member.filename.removesuffix(".npy")
            if name in self._members:
                raise ValueError(f"two arrays are named {name!r}")
            if member.filename.endswith(".npy"):
                self._members[name] = member

    def within(self, prefix: str) -> "Archive":
        """The arrays whose names start so, without that start."""
        part = copy.copy(self)
        part._members = {
            name.removeprefix(prefix): member
            for name, member in self._members.items()
            if name.startswith(prefix)
        }
        return part

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __getitem__(self, name: str) -> np.ndarray:
        with self.open(name) as array:
            return array.read_all()

    @contextmanager
    def open(self, name: str) -> Iterator[ArrayStream]:
        if name not in self._members:
            raise ValueError(f"the array {name!r} is missing")
        member = self._members[name]
        with self._zip.open(member) as file:
            yield ArrayStream(file, member.file_size, repr(name))

    def read_range(self, name: str, start: int, stop: int) -> np.ndarray:
        """Values `start` to `stop` of a vector, without holding the others."""
        member = self._members[name]
        with self.open(name) as array:
            if member.compress_type == zipfile.ZIP_STORED:
                # zipfile copies all that it reads or passes, so go to the bytes directly.
                self._file.seek(member.header_offset + 26)
                self._file.seek(sum(struct.unpack("<HH", self._file.read(4))), os.SEEK_CUR)
                header = self._file.read(array.header_bytes)
                self._file.seek(start * array.dtype.itemsize, os.SEEK_CUR)
                values = _read_values(self._file, array.dtype, stop - start)
                is_whole = len(values) == array.size
                if (
                    is_whole
                    and zlib.crc32(values.view(np.uint8).data, zlib.crc32(header)) != member.CRC
                ):
                    raise zipfile.BadZipFile(f"Bad CRC-32 for file {member.filename!r}")
                return values
            step = _CHUNK_BYTES // array.dtype.itemsize
            for position in range(0, start, step):
                array.read(min(step, start - position))
            return array.read(stop - start)


def _check_directory(archive: zipfile.ZipFile, file: IO[bytes]) -> None:
    """No checksum covers the directory, so damage to it would hide arrays without a word."""
    members = archive.infolist()
    file.seek(-len(archive.comment) - _END_RECORD.size, os.SEEK_END)
    mark, declared = _END_RECORD.unpack(file.read(_END_RECORD.size))
    if mark != _END_MARK or declared != min(len(members), 0xFFFF):
        raise EOFError("its directory is incomplete")
    for member in members:
        archive.open(member).close()  # compares the name with the one beside the data


def _read_values(file: IO[bytes], dtype: np.dtype, count: int) -> np.ndarray:
    values = np.empty(count, dtype)
    raw = values.view(np.uint8)
    for start in range(0, len(raw), _CHUNK_BYTES):
        target = raw[start : start + _CHUNK_BYTES]
        if file.readinto(target) < len(target):  # type: ignore[attr-defined]
            raise EOFError("an array ends early")
    return values
