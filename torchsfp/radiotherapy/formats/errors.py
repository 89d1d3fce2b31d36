"""Turn whatever a reader meets in a bad file into one line that names the file."""

import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsfp.radiotherapy.goals.errors import GoalError

# What zipfile, zlib, NumPy, h5py and XML parsers raise on damaged bytes.
_SIGNS_OF_DAMAGE = (
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def reading(name: Path | str) -> Iterator[None]:
    try:
        yield
    except (GoalError, FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError):
        raise  # these name their file already
    except ValueError as error:
        raise ValueError(f"{name}: {_one_line(error)}") from error
    except MemoryError as error:
        raise ValueError(f"{name}: its contents do not fit in this machine's memory") from error
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(f"{name}: the file is damaged or cut off ({_one_line(error)})") from error


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
