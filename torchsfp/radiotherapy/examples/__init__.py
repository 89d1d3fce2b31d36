"""The cases that come with the package. `scripts/make_case.py --example` regenerates TG-119."""

from pathlib import Path

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.examples.protons import proton_case
from torchsfp.radiotherapy.formats import load_case, load_goals
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.objective import Objective


def example_case(name: str = "tg119") -> Case:
    """A case that comes with the package.

    Args:
        name: "tg119" is the AAPM TG-119 C-shape phantom (CORT data), with a coarse matrix from
            pyRadPlan. "protons" is a slice of water under a toy beam, with LET and scenarios.
            Default: "tg119".

    Returns:
        A `Case`.

    Raises:
        ValueError: If there is no such example.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> "OuterTarget" in rt.example_case("tg119").structures
        True
    """
    example_path(name, ".txt")  # every example has goals
    return proton_case() if name == "protons" else load_case(example_path(name, ".npz"))


def example_goals(name: str = "tg119") -> list[Goal | Objective]:
    """The goals of a case that comes with the package.

    Args:
        name: As for `example_case`. Default: "tg119".

    Returns:
        A list of goals and objectives.

    Raises:
        ValueError: If there is no such example.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> "OuterTarget" in {goal.region for goal in rt.example_goals("tg119")}
        True
    """
    return list(load_goals(example_path(name, ".txt")))


def example_path(name: str, suffix: str) -> Path:
    paths = {path.stem: path for path in Path(__file__).parent.glob(f"*{suffix}")}
    if name not in paths:
        raise ValueError(f"there is no example {name!r}; choose from {', '.join(sorted(paths))}")
    return paths[name]
