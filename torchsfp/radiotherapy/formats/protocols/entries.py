"""An entry of a protocol gives a goal, a note on why it gives none, or an error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

from torchsfp.radiotherapy.goals.errors import goal_error, remark
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import Quantity
from torchsfp.radiotherapy.goals.units import FLAGS, NUMBER, read_number


class NoGoal(Exception):
    """An entry that is sound, but states nothing that a goal can."""


@contextmanager
def entry(source: str, region: str, doubts: list[str]) -> Iterator[None]:
    try:
        yield
    except NoGoal as reason:
        doubts.append(remark(source, region, f"not used, because {reason}"))
    except ValueError as error:
        raise goal_error(source, region, str(error)) from None


def protocol_goal(
    region: str, metric: str, sign: str, limit: Quantity, at: Quantity | None, source: str
) -> Goal:
    if not region:
        raise NoGoal("it names no structure")
    goal = Goal(region, metric, sign, limit, at, source=source, from_protocol=True)
    if goal.volume is not None and goal.volume.unit == "%" and goal.volume.number > 100:
        raise NoGoal(f"its volume of {goal.volume} is more than the whole structure")
    return goal


def amount(value: object, name: str) -> Decimal:
    typed = str(value).strip()
    if not re.fullmatch(NUMBER, typed, FLAGS) or (number := read_number(typed)) < 0:
        raise ValueError(f"{name} must be a number from 0, not {typed[:40]!r}")
    return number
