"""Sets of matrices, which bound their eigenvalues or singular values."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import whole_number
from torchsfp.basics.layout import Layout
from torchsfp.linalg.spectra import Spectrum, with_eigenvalues, with_singular_values
from torchsfp.sets.balls import on_simplex
from torchsfp.sets.base import Flattened, Set


class MatrixSet(Set):
    """A matrix, real or complex, lies along the last two axes. The set holds each of a stack."""

    batched = True

    def laid_out(self, layout: Layout) -> Set:
        if not layout.is_tensor or len(layout.slots[0].shape) < 2:
            raise ValueError(
                f"{type(self).__name__} needs a matrix, not {layout}; give Problem(shape=...), or "
                "reshape in the map"
            )
        return Flattened(self, layout)


class PositiveSemidefinite(MatrixSet):
    """`{Y : Y = Yᴴ, no eigenvalue is negative}`.

    The projection takes the Hermitian part, and sets its negative eigenvalues to zero (Higham,
    1988). At an eigenvalue of zero its derivative is the mean of those on either side.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.PositiveSemidefinite().project(torch.diag(torch.tensor([2.0, -1.0]))).diagonal()
        tensor([2., 0.])
    """

    def project(self, y: Tensor) -> Tensor:
        if y.ndim < 2 or y.shape[-2] != y.shape[-1]:
            shape = tuple(y.shape[-2:])
            raise ValueError(f"PositiveSemidefinite needs a square matrix, not shape {shape}")
        return with_eigenvalues(y, _positive_part)


class Rank(MatrixSet):
    """`{Y : rank Y ≤ k}`, which is not convex.

    The projection keeps the `k` largest singular values (Eckart and Young, 1936).

    Args:
        k: The largest rank.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Rank(1).project(torch.diag(torch.tensor([3.0, 2.0]))).diagonal()
        tensor([3., 0.])
    """

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = whole_number(k, "Rank: k", least=0)

    def project(self, y: Tensor) -> Tensor:
        def truncated(s: Tensor) -> Spectrum:
            kept = (torch.arange(s.shape[-1], device=s.device) < self.k).to(s.dtype)
            return Spectrum(s * kept, kept)

        return with_singular_values(y, truncated)

    def extra_repr(self) -> str:
        return f"k={self.k}"


class Orthonormal(MatrixSet):
    """`{Y : Yᴴ Y = I}`, or for a wide matrix `Y Yᴴ = I`. It is not convex.

    The projection sets every singular value to 1, which gives the polar factor.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Orthonormal().project(torch.tensor([[3.0], [4.0]])).flatten()
        tensor([0.6000, 0.8000])
    """

    def project(self, y: Tensor) -> Tensor:
        return with_singular_values(y, lambda s: Spectrum(torch.ones_like(s), torch.zeros_like(s)))


class MatrixBall(MatrixSet):
    radius: Tensor

    def __init__(self, radius: Any = 1.0) -> None:
        super().__init__()
        self.hold_tensor("radius", radius, 0)
        if (self.radius < 0).any():
            raise ValueError(f"{type(self).__name__}: radius must not be negative")

    def radius_beside(self, s: Tensor) -> Tensor:
        """It broadcasts against the singular values, whose first axis may be a batch."""
        radius = self.radius.to(s)
        return radius.reshape(-1, *[1] * (s.ndim - 1))


class NuclearBall(MatrixBall):
    """`{Y : the singular values add up to at most radius}`.

    The projection lowers them all by one amount, and none below zero.

    Args:
        radius: A number that is not negative, or one for each item of a batch. Default: 1.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.NuclearBall(2.0).project(torch.diag(torch.tensor([3.0, 2.0]))).diagonal()
        tensor([1.5000, 0.5000])
    """

    def project(self, y: Tensor) -> Tensor:
        def lowered(s: Tensor) -> Spectrum:
            radius = self.radius_beside(s)
            outside = s.sum(-1, keepdim=True) >= radius
            values = on_simplex(s, radius[..., 0]).where(outside, s)
            return Spectrum(values, ((values > 0) | ~outside).to(s.dtype), outside)

        return with_singular_values(y, lowered)


class SpectralBall(MatrixBall):
    """`{Y : no singular value exceeds radius}`. The projection clips them.

    Args:
        radius: A number that is not negative, or one for each item of a batch. Default: 1.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.SpectralBall(2.0).project(torch.diag(torch.tensor([3.0, 1.0]))).diagonal()
        tensor([2., 1.])
    """

    def project(self, y: Tensor) -> Tensor:
        def clipped(s: Tensor) -> Spectrum:
            radius = self.radius_beside(s)
            return Spectrum(s.minimum(radius), _step(radius.detach() - s, s) * (radius > 0))

        return with_singular_values(y, clipped)


def _positive_part(values: Tensor) -> Spectrum:
    return Spectrum(values.relu(), _step(values, values))


def _step(margins: Tensor, values: Tensor) -> Tensor:
    """1 for a positive margin, 0 for a negative one, and a half where it is mere rounding."""
    rounding = 10 * torch.finfo(values.dtype).eps * values.abs().amax(-1, keepdim=True)
    return (margins.sign() * (margins.abs() > rounding) + 1) / 2
