"""The checkpoint of a search for apertures: lists of arrays, by name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchsfp.basics.files import replaced_atomically
from torchsfp.callbacks.base import only_warn

_VERSION = 1


def save_state(path: Path, identity: str, state: Mapping[str, Sequence[np.ndarray]]) -> None:
    arrays = {f"{name}/{k}": each for name, own in state.items() for k, each in enumerate(own)}
    with only_warn(f"the checkpoint {path}"), replaced_atomically(path) as file:
        np.savez(file, allow_pickle=False, identity=f"{_VERSION} {identity}", **arrays)


def load_state(path: Path, identity: str) -> dict[str, list[np.ndarray]] | None:
    """None if there is no such file. One of another plan is refused."""
    if not path.exists():
        return None
    state: dict[str, list[np.ndarray]] = defaultdict(list)
    try:
        with np.load(path) as file:
            for key in file.files:
                state[key.partition("/")[0]].append(file[key])
        saved = str(state["identity"][0])
    except Exception as error:
        raise ValueError(f"{path} is damaged or is not a checkpoint") from error
    if saved != f"{_VERSION} {identity}":
        raise ValueError(f"{path} is from another plan, or from other settings of the apertures")
    return state
