"""MATLAB's MAT files, version 5 to 7.3."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsfp.radiotherapy.formats.mat import v5
from torchsfp.radiotherapy.formats.mat.values import Struct

HEADER_BYTES = 128
# A header ends with the version and a mark of the byte order.
_V5_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_V73_MARK = b"\x00\x02IM"


def is_mat(header: bytes) -> bool:
    mark = header[124:HEADER_BYTES]
    return mark in (*_V5_BYTE_ORDERS, _V73_MARK) or header.startswith(b"MATLAB 7.3 MAT-file")


@contextmanager
def open_mat(path: Path) -> Iterator[Struct]:
    """The file's variables. They are read when asked for, so only while the file is open."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if not is_mat(header):
            raise ValueError("not a MAT file of version 5 to 7.3")
        if byte_order := _V5_BYTE_ORDERS.get(header[124:]):
            yield v5.read_variables(file, byte_order)
            return
    import h5py  # slow to import, and only this version needs it

    from torchsfp.radiotherapy.formats.mat import v73

    with h5py.File(path, "r") as hdf5:
        yield v73.read_variables(hdf5)
