"""What goals, objectives and penalties share: a region and units, to be read on a case."""

import contextlib
import copy
import math
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, Self

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.expressions import plain_names, readable
from torchsfp.radiotherapy.case.regions import UnknownStructure, find_loosely, find_name
from torchsfp.radiotherapy.goals.equivalents import Equivalent
from torchsfp.radiotherapy.goals.errors import GoalError, MissingStructure, goal_error, remark
from torchsfp.radiotherapy.goals.measures import Conversion
from torchsfp.radiotherapy.goals.metrics import VOLUME_AT_DOSE, Quantity, spell
from torchsfp.radiotherapy.models.functions import NO_FRACTIONS
from torchsfp.radiotherapy.models.own_metric import OwnMetric

Metrics = Mapping[str, Callable[..., Any]]


class Statement:
    """The base of frozen dataclasses that have these fields.

    Attributes:
        prescription_as_name: What replaces `prescription` if the region, which reads like
            `Boost + 5 mm` and so took `Boost`'s, proves to be a structure's own name.
        aliases: Other names of the structure, tried in order if the case lacks `region`.
        from_protocol: Whether it comes from a clinic's protocol, which was not written for this
            case: names match more loosely, and a prescription is needed only once it is used.
        in_rbe: Whether a dose was written in Gy(RBE).
        notes: Sentences for the user about how it, or its file, was read.
        equivalent: Whether its doses are EQD2 or BED, and for which α/β.
        name: That of the user's function, if `metric` is `Own`.
        robust: Whether it is about each voxel's worst dose over the scenarios.
    """

    region: str
    source: str
    prescription: Decimal | None = None
    prescription_as_name: Decimal | None = None
    aliases: tuple[str, ...] = ()
    from_protocol: bool = False
    in_rbe: bool = False
    notes: tuple[str, ...] = ()
    equivalent: Equivalent | None = None
    name: str = ""
    robust: bool = False

    @property
    def text(self) -> str:
        raise NotImplementedError

    def spelt(self, metric: str, at: Quantity | None, exponent: Decimal | None, unit: str) -> str:
        """The metric's standard spelling. `unit` is that of its value."""
        if self.equivalent is None:
            return self.name or spell(metric, at, exponent)
        kind = self.equivalent.kind
        bracket = "" if metric in VOLUME_AT_DOSE else f"[{kind}{unit}]"
        return spell(metric, at, exponent, kind) + self.equivalent.argument + bracket

    def labelled(self, unit: str) -> str:
        """The unit of a value, which says if it is no plain dose."""
        return self.equivalent.kind + unit if self.equivalent and unit.endswith("Gy") else unit

    def conversion(self, case: Case) -> Conversion | None:
        if self.equivalent is None:
            return None
        if case.fractions is None:
            raise self.error(f"{self.equivalent.kind} {NO_FRACTIONS}")
        return Conversion(self.equivalent.model, case.fractions)

    def own_metric(self, case: Case, metrics: Metrics | None, count: int) -> OwnMetric:
        names = list(metrics or ())
        found = [n for n in names if n == self.name] or [
            n for n in names if n.casefold() == self.name.casefold()
        ]
        if metrics is None or len(found) != 1:
            given = f"; the metrics given are {', '.join(map(repr, names))}" if names else ""
            raise self.error(
                f"unknown metric {self.name!r}; write one such as D95%, V20Gy, Max or Mean, or "
                f"give its function in metrics= or with --functions{given}"
            )
        return OwnMetric(found[0], metrics[found[0]], case, count)

    def error(self, cause: str, kind: type[GoalError] = GoalError) -> GoalError:
        return goal_error(self.source, self.text, cause, kind)

    def remark(self, cause: str) -> str:
        return remark(self.source, self.text, cause)

    def noting(self, *notes: str) -> Self:
        return self._with(notes=(*self.notes, *notes))

    def _with(self, **fields: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed

    def stand_ins(self, case: Case) -> list[str]:
        """The structures that can stand for a region which the case lacks, the best first."""
        if not self.aliases and not self.from_protocol:
            return []
        # An ambiguous name is no lack, and no alias may settle it.
        find_name(self.region, case.structures)
        with contextlib.suppress(ValueError):
            if len(case.region(self.region)):
                return []
        names = [name for name, voxels in case.structures.items() if len(voxels)]
        found = (find_loosely(typed, names) for typed in (self.region, *self.aliases))
        return list(dict.fromkeys(filter(None, found)))

    def placed(self, case: Case) -> tuple[Self, np.ndarray]:
        """The statement as it reads on this case, and the voxels of its region."""
        try:
            region = next(iter(self.stand_ins(case)), self.region)
        except ValueError as error:
            raise self.error(str(error)) from None
        try:
            voxels = case.region(region)
        except ValueError as error:
            # A protocol's "PTV+5" is a name that the case lacks, not a mistyped margin.
            is_missing = self.from_protocol or isinstance(error, UnknownStructure)
            raise self.error(str(error), MissingStructure if is_missing else GoalError) from None
        if len(voxels) == 0:
            raise self.error(f"{region!r} is empty: it has no voxels", MissingStructure)
        if self.robust and not case.scenario_names:
            raise self.error(
                "it is robust, but the case has no scenarios; compute them with prepare --robust, "
                "or give them as Case(..., scenarios=)"
            )
        placed = self._with(
            region=readable(region, case.structures),
            prescription=self.prescription_among(case.structures),
        )
        return placed, voxels

    def prescription_among(self, names: Collection[str]) -> Decimal | None:
        """The prescription that applies where the structures have these names."""
        if self.prescription_as_name is not None and plain_names(self.region, names):
            return self.prescription_as_name
        return self.prescription

    def gray_per(self, unit: str) -> Fraction:
        if unit != "%":
            return Fraction(1, 100 if unit == "cGy" else 1)
        if self.prescription is None:
            raise self.error(
                "a dose in % needs a prescription; give it in Gy with --prescription, "
                "or as load_goals(..., prescription=)"
            )
        return Fraction(self.prescription) / 100

    def voxels_per(self, unit: str, case: Case, count: int) -> Fraction:
        """How many voxels make 1% of a region of `count`, or 1 cc."""
        if unit == "%":
            return Fraction(count, 100)
        if case.voxel_size_mm is None:
            raise self.error("a volume in cc needs the voxel size, which the case does not give")
        # Decimal sizes, so that 0.054 cc is exactly two 3 mm voxels.
        return Fraction(1000) / math.prod(Fraction(f"{size:.12g}") for size in case.voxel_size_mm)

    def out_of_reach(self, size: Fraction, unit: str, kind: type[GoalError]) -> GoalError:
        whole = f"all of {self.region!r} is {float(size):g} {unit}"
        return self.error(f"the volume is out of reach: {whole}", kind)
