"""One number from a region's doses, in Gy, where that is no linear map of the weights."""

from collections.abc import Callable

from torch import Tensor, nn

from torchsfp.radiotherapy.goals.measures import Conversion
from torchsfp.radiotherapy.models.response import power_mean

Reduction = Callable[[Tensor], Tensor]


def worst_of(doses: Tensor, scenarios: int, upper: bool) -> Tensor:
    """Each voxel's worst dose, from its doses in one scenario after another."""
    if scenarios == 1:
        return doses
    return doses.view(scenarios, -1).amax(0) if upper else doses.view(scenarios, -1).amin(0)


class Reduced(nn.Module):
    """`reduce` of the voxels' worst doses."""

    def __init__(self, doses: nn.Module, scenarios: int, upper: bool, reduce: Reduction) -> None:
        super().__init__()
        self.doses, self.scenarios, self.upper, self.reduce = doses, scenarios, upper, reduce

    def forward(self, x: Tensor) -> Tensor:
        return self.reduce(worst_of(self.doses(x), self.scenarios, self.upper)).unsqueeze(0)


def as_average(exponent: float | None, conversion: Conversion | None) -> Reduction:
    """The mean or gEUD. That of EQD2 or BED is converted back, so that margins keep their size."""

    def average(doses: Tensor) -> Tensor:
        return doses.mean() if exponent in (None, 1) else power_mean(doses, exponent)

    return average if conversion is None else lambda d: conversion.inverse(average(conversion(d)))
