"""Perturbations that cut a zigzag short (Bonacker et al., section 3)."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchsfp.basics.inputs import number
from torchsfp.linalg.vectors import add_scaled, dot, norm, ratio


@dataclass(frozen=True)
class Perturbation:
    """Fires when two successive steps nearly oppose each other.

    That is when their cosine plus 1 lies in `window`, the ε_min and ε_max of (3.13). An outer
    perturbation takes the place of the step, but never twice running; an `inner` one moves the
    point that the step starts from.
    """

    step: float = 1.0
    _: KW_ONLY
    inner: bool = False
    window: tuple[float, float] = (1e-6, 6e-2)

    def __post_init__(self) -> None:
        name = type(self).__name__
        number(self.step, f"{name}: step", 0)
        if not isinstance(self.window, tuple | list) or len(self.window) != 2:
            raise TypeError(f"{name}: window must be two numbers, not {self.window!r:.60}")
        low = number(self.window[0], f"{name}: the window's start", 0, 1)
        number(self.window[1], f"{name}: the window's end", low, 1)

    def zigzags(self, previous: Tensor, current: Tensor) -> Tensor:
        # This equals 1 + cosine, but does not drown in rounding when the steps are opposite.
        across = _unit(previous) + _unit(current)
        closeness = dot(across, across) / 2
        opposed = dot(previous, current) < 0
        return opposed & (closeness >= self.window[0]) & (closeness <= self.window[1])

    def vector(self, previous: Tensor, current: Tensor) -> Tensor:
        raise NotImplementedError


class HeavyBall(Perturbation):
    """A perturbation of `SubgradientProjection`, where two steps nearly oppose each other.

    `step · (p̄ᵏ⁻¹ + p̄ᵏ)`: along the sum of the last two unit steps. `step` has the units of x.

    Args:
        step: The factor on the perturbation. Default: 1.
        inner: Whether it moves the point that a step starts from, and does not take the step's
            place. Default: False.
        window: It fires where the two steps' cosine plus 1 lies between these. Default: (1e-06,
            0.06).

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem([sfp.Constraint(sfp.Ball()), sfp.Constraint(sfp.Box(0.5))])
        >>> solver = sfp.SubgradientProjection(perturbation=sfp.HeavyBall(0.1))
        >>> sfp.solve(problem, [2.0, 0.0], solver).status
        <Status.FEASIBLE: 'feasible'>
    """

    def vector(self, previous: Tensor, current: Tensor) -> Tensor:
        return self.step * (_unit(previous) + _unit(current))


class SurrogateConstraint(Perturbation):
    """A perturbation of `SubgradientProjection`, where two steps nearly oppose each other.

    `step · λˢᶜ dˢᶜ` (3.18, 3.19): to where the planes behind the last two steps meet.

    Args:
        step: The factor on the perturbation. Default: 1.
        inner: Whether it moves the point that a step starts from, and does not take the step's
            place. Default: False.
        window: It fires where the two steps' cosine plus 1 lies between these. Default: (1e-06,
            0.06).

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem([sfp.Constraint(sfp.Ball()), sfp.Constraint(sfp.Box(0.5))])
        >>> solver = sfp.SubgradientProjection(perturbation=sfp.SurrogateConstraint())
        >>> sfp.solve(problem, [2.0, 0.0], solver).status
        <Status.FEASIBLE: 'feasible'>
    """

    def vector(self, previous: Tensor, current: Tensor) -> Tensor:
        back = _unit(previous)
        along = add_scaled(current, -dot(current, back).clamp(max=0), back)
        return along * (self.step * ratio(dot(current, current), dot(along, along))).unsqueeze(-1)


def _unit(v: Tensor) -> Tensor:
    return ratio(v, norm(v).unsqueeze(-1))
