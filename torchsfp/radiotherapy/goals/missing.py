"""Goals that a case has no structure for. A protocol names many more than one patient has."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.regions import fold, nearest_name
from torchsfp.radiotherapy.goals.errors import GoalError, MissingStructure, TooSmall
from torchsfp.radiotherapy.goals.statement import Statement

_WAY_OUT = "--skip-missing (in Python, skip_missing=True) leaves such goals out"


@dataclass
class Missing:
    """Collects such goals, so that one error, or else the notes, can name them all."""

    case: Case
    goal_counts: Counter[str] = field(default_factory=Counter)
    absent: list[MissingStructure] = field(default_factory=list)
    too_small: list[TooSmall] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.absent or self.too_small)

    def add(self, statement: Statement, error: MissingStructure | TooSmall) -> None:
        if isinstance(error, TooSmall):
            self.too_small.append(error)
        else:
            self.absent.append(error)
            self.goal_counts[statement.region] += 1

    def error(self, found: Collection[str]) -> GoalError:
        """`found` are the regions of the other goals, which are not offered as a spelling."""
        if len(self.goal_counts) > 1:
            return GoalError(f"{self._lacking(found)}. {self._has()}. {_WAY_OUT}.")
        return GoalError(f"{(self.absent or self.too_small)[0]}. {_WAY_OUT}.".replace("?.", "?"))

    def nothing_left(self) -> GoalError:
        cause = f"{self._lacking(())}. {self._has()}" if self.absent else self.too_small[0]
        return GoalError(f"no goal is left: {cause}.")

    def notes(self, found: Collection[str]) -> list[str]:
        lacking = [f"Left out, because {self._lacking(found)}."] if self.absent else []
        return lacking + [f"Left out: {error}." for error in self.too_small]

    def _lacking(self, found: Collection[str]) -> str:
        structures, taken = self.case.structures, set(map(fold, found))
        unused = [name for name in structures if fold(name) not in taken]
        entries = []
        for region, count in self.goal_counts.items():
            details = _count(count, "goal")
            if (near := nearest_name(region, unused)) is not None:
                is_empty = len(structures[near]) == 0
                details += f"; {near!r} is empty" if is_empty else f"; did you mean {near!r}?"
            entries.append(f"{region!r} ({details})")
        return f"the case lacks {_count(len(entries), 'structure')}: {', '.join(entries)}"

    def _has(self) -> str:
        return f"It has {', '.join(map(repr, self.case.structures)) or 'no structures'}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
