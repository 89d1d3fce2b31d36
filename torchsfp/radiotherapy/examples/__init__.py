"""The cases that come with the package. `scripts/make_case.py --example` regenerates them."""

from pathlib import Path

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats import load_case, load_goals
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.objective import Objective


def example_case(name: str = "tg119") -> Case:
    """The AAPM TG-119 C-shape phantom (CORT data), with a coarse matrix from pyRadPlan."""
    return load_case(example_path(name, ".npz"))


def example_goals(name: str = "tg119") -> list[Goal | Objective]:
    return list(load_goals(example_path(name, ".txt")))


def example_path(name: str, suffix: str) -> Path:
    paths = {path.stem: path for path in Path(__file__).parent.glob(f"*{suffix}")}
    if name not in paths:
        raise ValueError(f"there is no example {name!r}; choose from {', '.join(sorted(paths))}")
    return paths[name]
