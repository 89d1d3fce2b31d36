"""What goals, objectives and penalties share: a region and units, to be read on a case."""

import copy
import math
from collections.abc import Collection
from decimal import Decimal
from fractions import Fraction
from typing import Self

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.expressions import plain_names, readable
from torchsfp.radiotherapy.goals.errors import GoalError, goal_error


class Statement:
    """The base of frozen dataclasses that have these fields.

    Attributes:
        prescription_as_name: What replaces `prescription` if the region, which reads like
            `Boost + 5 mm` and so took `Boost`'s, proves to be a structure's own name.
    """

    region: str
    source: str
    prescription: Decimal | None = None
    prescription_as_name: Decimal | None = None

    @property
    def text(self) -> str:
        raise NotImplementedError

    def error(self, cause: str) -> GoalError:
        return goal_error(self.source, self.text, cause)

    def placed(self, case: Case) -> tuple[Self, np.ndarray]:
        """The statement as it reads on this case, and the voxels of its region."""
        try:
            voxels = case.region(self.region)
        except ValueError as error:
            raise self.error(str(error)) from None
        if len(voxels) == 0:
            raise self.error(f"{self.region!r} is empty: it has no voxels")
        placed = copy.copy(self)
        vars(placed).update(
            region=readable(self.region, case.structures),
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
            raise self.error("a dose in % needs a prescription")
        return Fraction(self.prescription) / 100

    def voxels_per(self, unit: str, case: Case, count: int) -> Fraction:
        """How many voxels make 1% of a region of `count`, or 1 cc."""
        if unit == "%":
            return Fraction(count, 100)
        if case.voxel_size_mm is None:
            raise self.error("a volume in cc needs the voxel size, which the case does not give")
        # Decimal sizes, so that 0.054 cc is exactly two 3 mm voxels.
        return Fraction(1000) / math.prod(Fraction(f"{size:.12g}") for size in case.voxel_size_mm)

    def out_of_reach(self, size: Fraction, unit: str) -> GoalError:
        whole = f"all of {self.region!r} is {float(size):g} {unit}"
        return self.error(f"the volume is out of reach: {whole}")
