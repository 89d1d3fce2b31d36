"""Variable RBE. Each is a `dose_model`, and gives the RBE-weighted dose of the whole course."""

from dataclasses import dataclass

from torch import Tensor

from torchsfp.basics.inputs import number


@dataclass(frozen=True)
class _FromLET:
    """`√(k²/4 + k RBEmax d + RBEmin² d²) − k/2` for a fraction of `d` Gy, where `k` is α/β."""

    alpha_beta: float | None = None

    def __post_init__(self) -> None:
        if self.alpha_beta is not None:
            number(self.alpha_beta, f"{type(self).__name__}: alpha_beta", 0)

    @property
    def label(self) -> str:
        ratio = "by voxel" if self.alpha_beta is None else f"= {self.alpha_beta:g} Gy"
        return f"RBE-weighted dose ({type(self).__name__}, α/β {ratio})"

    def __call__(
        self,
        dose: Tensor,
        let_dose: Tensor,
        fractions: int,
        rbe: float = 1.0,
        alpha_beta: Tensor | None = None,
    ) -> Tensor:
        k = self.alpha_beta or alpha_beta
        if k is None:
            raise ValueError(
                f"give the tissue's α/β, as in {type(self).__name__}(2) or with --alpha-beta, "
                "or for each voxel as Case(..., tissue={'alpha_beta': values})"
            )
        most, least = self._extremes(dose / (fractions * rbe), let_dose / (fractions * rbe), k)
        effect = k * most + least**2
        return fractions * effect / ((k**2 / 4 + effect).sqrt() + k / 2)

    def _extremes(self, d: Tensor, let_d: Tensor, k: Tensor | float) -> tuple[Tensor, Tensor]:
        """`RBEmax d` and `RBEmin d`. In this form nothing is divided by a dose."""
        raise NotImplementedError


@dataclass(frozen=True)
class Wedenberg(_FromLET):
    """Protons: `RBEmax = 1 + 0.434 LET / (α/β)` and `RBEmin = 1` (Wedenberg et al., 2013).

    Args:
        alpha_beta: The tissue's α/β in Gy; by default the case's tissue value of that name.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> dose = torch.tensor([2.0]).double()
        >>> rt.Wedenberg(alpha_beta=3.0)(dose, let_dose=0 * dose, fractions=1).round(decimals=6)
        tensor([2.], dtype=torch.float64)
    """

    def _extremes(self, d: Tensor, let_d: Tensor, k: Tensor | float) -> tuple[Tensor, Tensor]:
        return d + 0.434 * let_d / k, d


@dataclass(frozen=True)
class McNamara(_FromLET):
    """Protons: `RBEmax = 0.999064 + 0.35605 LET / (α/β)` and
    `RBEmin = 1.1012 − 0.0038703 √(α/β) LET` (McNamara et al., 2015).

    Args:
        alpha_beta: The tissue's α/β in Gy; by default the case's tissue value of that name.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> dose = torch.tensor([2.0])
        >>> bool(rt.McNamara(alpha_beta=3.0)(dose, let_dose=5 * dose, fractions=1) > dose)
        True
    """

    def _extremes(self, d: Tensor, let_d: Tensor, k: Tensor | float) -> tuple[Tensor, Tensor]:
        return 0.999064 * d + 0.35605 * let_d / k, 1.1012 * d - 0.0038703 * k**0.5 * let_d


@dataclass(frozen=True)
class LinearQuadratic:
    """matRad's model for ions: the photon dose `D` with `αx D + βx D² = α d + (√β d)²`.

    `α d` and `√β d` are quantities, and `αx` and `βx` tissue values. A voxel that has neither
    `αx` nor `βx` gets no dose.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> dose = torch.tensor([2.0]).double()
        >>> tissue = {"alpha_x": 0.05 * dose, "beta_x": 0.005 * dose}
        >>> weighted = rt.LinearQuadratic()(dose, 0.1 * dose, 0.1 * dose, fractions=1, **tissue)
        >>> weighted.round(decimals=4)
        tensor([2.], dtype=torch.float64)
    """

    label = "RBE-weighted dose (linear-quadratic model)"

    def __call__(
        self,
        dose: Tensor,
        alpha_dose: Tensor,
        sqrt_beta_dose: Tensor,
        alpha_x: Tensor,
        beta_x: Tensor,
        fractions: int,
        rbe: float = 1.0,
    ) -> Tensor:
        effect = alpha_dose / (fractions * rbe) + (sqrt_beta_dose / (fractions * rbe)) ** 2
        is_tissue = (alpha_x > 0) | (beta_x > 0)
        alpha = alpha_x.where(is_tissue, 1.0)
        return (
            is_tissue * 2 * fractions * effect / ((alpha**2 + 4 * beta_x * effect).sqrt() + alpha)
        )
