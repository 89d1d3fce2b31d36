"""The linear-quadratic model's equivalent doses (Fowler, 1989)."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from torchsfp.basics.inputs import number

Doses = TypeVar("Doses", Tensor, np.ndarray, float)


@dataclass(frozen=True)
class BED:
    """The biologically effective dose, `n d (1 + d / (α/β))`, of `n` fractions of `d` Gy.

    Args:
        alpha_beta: The tissue's α/β in Gy.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.BED(alpha_beta=2.0)(70.0, fractions=35)
        140.0
    """

    alpha_beta: float

    def __post_init__(self) -> None:
        number(self.alpha_beta, f"{type(self).__name__}: alpha_beta", 0)

    @property
    def label(self) -> str:
        return f"{type(self).__name__} (α/β = {self.alpha_beta:g} Gy)"

    @property
    def _reference(self) -> float:
        """The dose of a fraction in the course that this one is compared with."""
        return 0.0

    def __call__(self, dose: Doses, fractions: int) -> Doses:
        return dose * ((self.alpha_beta + dose / fractions) / (self.alpha_beta + self._reference))

    def inverse(self, equivalent: Doses, fractions: int) -> Doses:
        """The dose of the course that has this equivalent."""
        half, effect = self.alpha_beta / 2, equivalent * (self.alpha_beta + self._reference)
        return effect / ((half**2 + effect / fractions) ** 0.5 + half)


@dataclass(frozen=True)
class EQD2(BED):
    """The dose in fractions of 2 Gy that has the same effect: `BED / (1 + 2 / (α/β))`.

    Args:
        alpha_beta: The tissue's α/β in Gy.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.EQD2(alpha_beta=3.0)(70.0, fractions=35)
        70.0
    """

    @property
    def _reference(self) -> float:
        return 2.0
