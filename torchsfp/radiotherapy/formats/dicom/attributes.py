"""The values of attributes. Absent, empty and blank are all the same.

Values are taken from the file's bytes. pydicom would split a name at each backslash, keep the
leading spaces that mean nothing, and make an object of each number of a contour.
"""

import contextlib
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.charset import decode_bytes
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.valuerep import TEXT_VR_DELIMS

from torchsfp.radiotherapy.case.regions import decode_legacy

# Writers state one of these, or none, whichever of them they use.
_CONFUSED_ENCODINGS = {"iso8859", "latin_1", "UTF8"}
_BINARY_NUMBERS = ("FD", "FL", "SL", "SS", "UL", "US")


def required(dataset: Dataset, keyword: str) -> Any:
    """A sequence or a binary value."""
    if (value := dataset.get(keyword)) in (None, b"", "", []):
        raise ValueError(f"it has no {keyword}")
    return value


def items(dataset: Dataset, *path: str) -> list[Dataset]:
    """The items of a sequence, or of the sequences nested in it."""
    found = [dataset]
    for keyword in path:
        found = [item for each in found for item in each.get(keyword) or []]
    return found


def text(dataset: Dataset, keyword: str) -> str:
    """Of an attribute that the standard stores as text, which includes most numbers."""
    if keyword not in dataset:
        return ""
    element = dataset.get_item(keyword)
    if isinstance(element, RawDataElement) and element.VR in _BINARY_NUMBERS:
        element = dataset[keyword]
    value = element.value
    if isinstance(value, bytes):
        value = _decoded(value, dataset.original_character_set)
    elif isinstance(value, MultiValue | list):
        value = "\\".join(map(str, value))
    return "" if value is None else str(value).replace("\0", " ").strip()


def required_text(dataset: Dataset, keyword: str) -> str:
    if not (value := text(dataset, keyword)):
        raise ValueError(f"it has no {keyword}")
    return value


def code(dataset: Dataset, keyword: str) -> str:
    """A defined term, in the standard's capitals."""
    return text(dataset, keyword).upper()


def codes(dataset: Dataset, keyword: str) -> list[str]:
    return [each.strip() for each in code(dataset, keyword).split("\\")]


def numbers(dataset: Dataset, keyword: str, count: int | None = None) -> np.ndarray:
    # Some writers use their locale's decimal comma, or end a list with its separator.
    typed = required_text(dataset, keyword).replace(",", ".").rstrip("\\").split("\\")
    with contextlib.suppress(ValueError):
        values = np.array(typed, np.float64)
        if count in (None, len(values)) and np.isfinite(values).all():
            return values
    wanted = "a finite number" if count == 1 else f"{count or 'a list of'} finite numbers"
    raise ValueError(f"its {keyword} is not {wanted}")


def number(dataset: Dataset, keyword: str, default: float | None = None) -> float:
    if default is not None and not text(dataset, keyword):
        return default
    return float(numbers(dataset, keyword, 1)[0])


def hint(dataset: Dataset, keyword: str) -> float:
    """A number that the reading can do without: NaN, unless it is there and sound."""
    try:
        return number(dataset, keyword)
    except ValueError:
        return np.nan


def _decoded(data: bytes, stated: Any) -> str:
    encodings = [stated or "iso8859"] if isinstance(stated, str) else list(stated)
    if b"\x1b" in data or not (data.isascii() or encodings[0] in _CONFUSED_ENCODINGS):
        return decode_bytes(data, encodings, TEXT_VR_DELIMS)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return decode_legacy(data)
