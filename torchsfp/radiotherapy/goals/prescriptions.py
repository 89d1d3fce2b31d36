"""Which prescription a dose in percent refers to."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal

from torchsfp.radiotherapy.case.expressions import beginnings, unspaced
from torchsfp.radiotherapy.case.regions import fold, terms
from torchsfp.radiotherapy.goals.errors import GoalError, goal_error
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.objective import Objective


@dataclass(frozen=True)
class Prescription:
    region: str  # empty for the whole file
    gray: Decimal
    source: str
    text: str


def prescribe(
    goals: list[Goal | Objective], stated: list[Prescription], given: float | None
) -> list[Goal | Objective]:
    """The goals, each with its prescription if it has a dose in percent."""
    by_region = {}
    if given is not None:
        if isinstance(given, str) or not 0 < given < math.inf:
            raise GoalError(f"the prescription must be a dose in Gy above 0, not {given!r}")
        by_region[""] = Decimal(repr(float(given)))
    regions = {goal.region for goal in goals} if any(each.region for each in stated) else set()
    in_use = {unspaced(part) for region in regions for part in beginnings(region)}
    for each in stated:
        key = fold(each.region)
        if (earlier := by_region.setdefault(key, each.gray)) != each.gray:
            cause = f"the prescription is already given as {earlier:f} Gy"
            raise goal_error(each.source, each.text, cause)
        if key and unspaced(key) not in in_use:  # a misspelt name would leave a wrong dose in force
            raise goal_error(each.source, each.text, f"no goal is about {each.region!r}")
    by_unspaced = {unspaced(key): gray for key, gray in by_region.items()}
    return [_prescribed(goal, by_region, by_unspaced) for goal in goals]


def _prescribed(
    goal: Goal | Objective, by_region: dict[str, Decimal], by_unspaced: dict[str, Decimal]
) -> Goal | Objective:
    """That of `A - B`, or else that of `A`, or else the file's."""
    if not goal.needs_prescription:
        return goal
    parts = [*beginnings(goal.region), ""]
    gray = next(filter(None, (by_region.get(p, by_unspaced.get(unspaced(p))) for p in parts)), None)
    if gray is None and goal.from_protocol:  # its structure may yet prove to be missing
        return goal
    if gray is None:
        raise goal.error(
            "a dose in % needs a prescription; add a line such as 'Prescription: 50 Gy'"
        )
    # Only the case can tell whether `Boost + 5 mm` derives from Boost, or is a name of its own.
    names = terms(goal.region)
    keys = (fold(" - ".join(names[:length])) for length in range(len(names), -1, -1))
    as_name = next(filter(None, map(by_region.get, keys)), gray)
    return replace(
        goal, prescription=gray, prescription_as_name=None if as_name == gray else as_name
    )
