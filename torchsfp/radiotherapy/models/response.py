"""Metrics of a structure's response to its doses. The voxels are of equal volume."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.basics.inputs import number


def power_mean(doses: Tensor, exponent: float) -> Tensor:
    """`mean(dᵃ)^(1/a)`, the generalised equivalent uniform dose, for any `a` without overflow."""
    logs = (doses + 1e-30).log()  # the derivative must exist at zero dose
    return ((torch.logsumexp(exponent * logs, -1) - math.log(doses.shape[-1])) / exponent).exp()


@dataclass(frozen=True)
class NTCP:
    """The Lyman-Kutcher-Burman probability of a complication: `Φ((gEUD − TD50) / (m TD50))`.

    Lyman (1985); Kutcher and Burman (1989).

    Args:
        td50: The uniform dose in Gy that gives a probability of a half.
        m: The spread of the tolerance, as a share of `td50`.
        n: The volume effect; the gEUD has `a = 1 / n`. Default: 1.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> rt.NTCP(td50=40.0, m=0.3)(torch.full((5,), 40.0)).round(decimals=4)
        tensor(0.5000)
    """

    td50: float
    m: float
    n: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            number(value, f"NTCP: {name}", 0)

    def __call__(self, dose: Tensor) -> Tensor:
        deviate = (power_mean(dose, 1 / self.n) - self.td50) / (self.m * self.td50)
        return torch.erfc(-deviate / math.sqrt(2)) / 2


@dataclass(frozen=True)
class TCP:
    """The Poisson probability of tumour control: `exp(−mean(exp(eγ − (eγ − ln ln 2) d / D50)))`.

    Källman, Ågren and Brahme (1992).

    Args:
        d50: The uniform dose in Gy that controls half of the tumours.
        gamma: The normalised slope of the response.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> rt.TCP(d50=60.0, gamma=2.0)(torch.full((5,), 60.0)).round(decimals=4)
        tensor(0.5000)
    """

    d50: float
    gamma: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            number(value, f"TCP: {name}", 0)

    def __call__(self, dose: Tensor) -> Tensor:
        log_cells = math.e * self.gamma
        kill = (log_cells - math.log(math.log(2))) / self.d50
        return (-(log_cells - kill * dose).exp().mean(-1)).exp()
