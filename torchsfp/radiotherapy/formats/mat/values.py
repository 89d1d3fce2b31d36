"""MATLAB values in one form, whichever container they came from.

A numeric array is an `ndarray` of MATLAB's shape, in whatever type the file stores it. Text is a
`str`. A cell array, a struct array and a matrix of text are `ndarray`s of objects.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.case import whole_numbers
from torchsfp.radiotherapy.case.size_limits import MAX_CELLS, check_size

MAX_NESTING = 32


class Struct(Mapping[str, Any]):
    """A struct, or a file's variables. A field is read from the file each time it is asked for."""

    def __init__(self, readers: Mapping[str, Callable[[], Any]]) -> None:
        self._readers = readers

    def __getitem__(self, name: str) -> Any:
        return self._readers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


@dataclass(frozen=True)
class Sparse:
    """A sparse matrix. `read()` gives its unchecked CSC arrays: starts, rows and values."""

    shape: tuple[int, ...]
    entries: int
    read: Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Opaque:
    """A class instance, a function handle or a complex array: only its kind is known."""

    class_name: str


def cell_array(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """Lay out items that come in MATLAB's order."""
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape, order="F")


def struct_array(items: list[Struct], shape: tuple[int, ...]) -> Struct | np.ndarray:
    return items[0] if len(items) == 1 else cell_array(items, shape)


def text_array(codes: np.ndarray) -> str | np.ndarray:
    """Decode a character array of UTF-16 units. A matrix gives its rows without their padding."""
    if codes.size == 0:
        return ""
    check_size(len(codes), MAX_CELLS, "rows of text")
    rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in codes]
    if codes.size == len(codes):  # a column of characters
        return "".join(rows)
    return rows[0] if len(rows) == 1 else cell_array([r.rstrip() for r in rows], (len(rows), 1))


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def is_empty(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or value == ""


def elements(value: Any) -> list[Any]:
    """The items of a cell or struct array in MATLAB's order. Anything else is its one item."""
    if is_empty(value):
        return []
    return list(value.ravel(order="F")) if is_cell(value) else [value]


def field(value: Any, path: str) -> Any:
    """What lies at a dotted path of field names, or None."""
    for name in path.split("."):
        if is_cell(value) and value.size == 1:
            value = value.item()
        if not isinstance(value, Struct) or name not in value:
            return None
        value = value[name]
    return None if is_empty(value) else value


def text(value: Any) -> str:
    """The text in a value, or "" if it holds none."""
    items = elements(value)
    return items[0].strip() if len(items) == 1 and isinstance(items[0], str) else ""


def numbers(value: Any, what: str) -> np.ndarray:
    """A flat float64 vector. Files store whole-valued doubles as small integers, which overflow."""
    if not isinstance(value, np.ndarray) or is_cell(value):
        raise ValueError(f"{what} is {'missing' if value is None else 'not numeric'}")
    return value.ravel(order="F").astype(np.float64)


def number(value: Any, what: str) -> float:
    vector = numbers(value, what)
    if vector.size != 1 or np.isnan(vector[0]):
        raise ValueError(f"{what} must be one number")
    return float(vector[0])


def integers(value: Any, what: str) -> np.ndarray:
    return whole_numbers(numbers(value, what), what)
