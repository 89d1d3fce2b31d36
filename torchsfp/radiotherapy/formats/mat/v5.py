"""Read the MAT container of MATLAB versions 5 to 7.

`scipy.io.loadmat` trusts the type codes and sizes in a file, so damaged bytes can crash the
interpreter. This reader checks each size against the bytes present, and decodes only the fields
that are asked for.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from torchsfp.radiotherapy.case.size_limits import MAX_CELLS, check_size
from torchsfp.radiotherapy.formats.mat.values import (
    MAX_NESTING,
    Opaque,
    Sparse,
    Struct,
    cell_array,
    struct_array,
    text_array,
)

# Types of element, then classes of array, as MathWorks' "MAT-File Format" numbers them.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_ARRAY, _COMPRESSED, _UTF8 = 14, 15, 16
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_HEADER_BYTES, _NAME_BYTES, _CHUNK_BYTES = 128, 512, 1 << 20


class _Element(NamedTuple):
    type: int
    data: np.ndarray  # of bytes


def read_variables(file: IO[bytes], byte_order: str) -> Struct:
    return _Reader(file, byte_order).variables()


class _Reader:
    def __init__(self, file: IO[bytes], byte_order: str) -> None:
        self._file, self._order = file, byte_order

    def variables(self) -> Struct:
        readers = {}
        position, end = _HEADER_BYTES, self._file.seek(0, os.SEEK_END)
        while position < end:
            self._file.seek(position)
            kind, size = struct.unpack(self._order + "II", self._file.read(8))
            position += 8
            if kind not in (_ARRAY, _COMPRESSED) or position + size > end:
                raise EOFError(f"no whole variable starts at byte {position - 8}")
            name = self._name(kind, size)
            readers[name] = partial(self._variable, kind, position, size)
            position += size
        return Struct(readers)

    def _name(self, kind: int, size: int) -> str:
        head = self._file.read(min(size, 8 * _NAME_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _NAME_BYTES)[8:]
        return self._header(self._split(np.frombuffer(head, np.uint8)))[2]

    def _variable(self, kind: int, position: int, size: int) -> Any:
        self._file.seek(position)
        data = self._inflate(size) if kind == _COMPRESSED else np.fromfile(self._file, "u1", size)
        return self._array(_Element(_ARRAY, data), depth=0)

    def _inflate(self, size: int) -> np.ndarray:
        inflater, data = zlib.decompressobj(), bytearray()
        declared = math.inf
        for start in range(0, size, _CHUNK_BYTES):
            data += inflater.decompress(self._file.read(min(_CHUNK_BYTES, size - start)))
            declared = 8 + struct.unpack_from(self._order + "II", data)[1]
            if len(data) > declared + 8:
                break
        if not inflater.eof or not declared <= len(data) <= declared + 8:
            raise EOFError("a compressed variable does not have the size that it declares")
        return np.frombuffer(data, np.uint8)[8 : int(declared)]

    def _split(self, data: np.ndarray) -> Iterator[_Element]:
        """The elements in an array's bytes. Asking for one too many is a sign of damage."""
        position = 0
        while position + 8 <= len(data):
            kind, size = struct.unpack_from(self._order + "II", data.data, position)
            start, step = position + 8, 8 + size + -size % 8
            if kind >> 16:  # up to four bytes are packed into the tag itself
                kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
            if start + size > min(len(data), position + step):
                break
            yield _Element(kind, data[start : start + size])
            position += step
        raise EOFError("an array ends early")

    def _numbers(self, element: _Element) -> np.ndarray:
        if element.type not in _NUMBER_TYPES:
            raise TypeError(f"unknown type code {element.type}")
        # Not `view`: SciPy copies an array that it sees to be a small part of another.
        values = np.frombuffer(element.data.data, self._order + _NUMBER_TYPES[element.type])
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def _header(self, parts: Iterator[_Element]) -> tuple[int, tuple[int, ...], str]:
        flags = int(self._numbers(next(parts))[0])
        sizes = [1, 1] if flags & 0xFF == _OPAQUE else self._numbers(next(parts))[:64].tolist()
        if len(sizes) < 2 or min(sizes) < 0:
            raise TypeError("an array has no valid shape")
        return flags, tuple(sizes), _identifier(next(parts).data)

    def _array(self, element: _Element, depth: int) -> Any:
        if element.type != _ARRAY or depth > MAX_NESTING:
            raise TypeError("an array is malformed or nested too deeply")
        if len(element.data) == 0:
            return np.empty((0, 0))
        parts = self._split(element.data)
        flags, shape, _ = self._header(parts)
        kind = flags & 0xFF
        if flags & _COMPLEX_FLAG:
            return Opaque("complex")
        if kind in _NUMERIC_CLASSES:
            return self._numbers(next(parts)).reshape(shape, order="F")
        if kind == _CHAR:
            return self._text(next(parts), shape) if math.prod(shape) else ""
        if kind == _SPARSE:
            rows, starts, values = (self._numbers(next(parts)) for _ in range(3))
            entries = int(starts[-1])
            return Sparse(shape, entries, lambda: (starts, rows[:entries], values[:entries]))
        if kind in (_CELL, _STRUCT):
            check_size(math.prod(shape), MAX_CELLS, "cells")
            read = self._cells if kind == _CELL else self._structs
            return read(parts, shape, depth + 1)
        if kind == _OPAQUE:
            next(parts)  # the type system, such as MCOS
        return Opaque(_identifier(next(parts).data) if kind in (_OBJECT, _OPAQUE) else "function")

    def _text(self, element: _Element, shape: tuple[int, ...]) -> str | np.ndarray:
        if element.type != _UTF8:
            return text_array(self._numbers(element).reshape(shape, order="F"))
        decoded = element.data.tobytes().decode("utf-8", "replace")
        if shape[0] == 1:
            return decoded
        codes = np.frombuffer(decoded.encode("utf-16-le"), "<u2")
        return text_array(codes.reshape(shape, order="F"))

    def _cells(self, parts: Iterator[_Element], shape: tuple[int, ...], depth: int) -> Any:
        return cell_array([self._array(next(parts), depth) for _ in range(math.prod(shape))], shape)

    def _structs(self, parts: Iterator[_Element], shape: tuple[int, ...], depth: int) -> Any:
        width, packed = int(self._numbers(next(parts))[0]), next(parts).data
        names = [_identifier(packed[i : i + width]) for i in range(0, len(packed), max(width, 1))]
        items = [
            Struct({name: partial(self._array, next(parts), depth) for name in names})
            for _ in range(math.prod(shape))
        ]
        return struct_array(items, shape)


def _identifier(data: np.ndarray) -> str:
    return data.tobytes().partition(b"\0")[0].decode("latin-1")
