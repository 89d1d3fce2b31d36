"""The smooth maximum or minimum of each region of a vector."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_indices, as_tensor, number
from torchsfp.maps.linear import Linear, real_matrix


class RegionSoftmax(nn.Module):
    """For each region `R`, `log Σ_{i ∈ R} exp(γ yᵢ) / γ` with `y = A x` (Xu et al., section 6).

    `regions` holds each region's rows. `minimum` is one flag, or one for each region; it turns γ
    into −γ. Without a `matrix`, `y = x`. The value lies beyond the true extreme, by at most
    `log |R| / γ`. A row of the Jacobian reads only its own region's rows of the matrix.

    Args:
        regions: For each region, the numbers of its rows.
        gamma: γ, which is positive. A larger one comes closer to the extreme, and is harder to
            solve.
        matrix: `A`, of shape (m, n).
        minimum: Whether it is a smooth minimum: one flag, or one for each region. Default: False.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.RegionSoftmax([[0, 1], [2]], gamma=50.0)(torch.tensor([1.0, 2.0, 5.0]))
        tensor([2., 5.])
    """

    rows: Tensor

    def __init__(
        self,
        regions: Sequence[Any],
        gamma: float,
        *,
        matrix: Any = None,
        minimum: bool | Sequence[bool] = False,
    ) -> None:
        super().__init__()
        indices = [as_indices(rows, f"RegionSoftmax: region {k}") for k, rows in enumerate(regions)]
        given = as_tensor(minimum, "RegionSoftmax: minimum")
        flags = given.flatten().tolist() if given.ndim else [bool(given)] * len(indices)
        if not indices or not all(len(rows) for rows in indices):
            raise ValueError("RegionSoftmax needs at least one region, and none may be empty")
        if len(flags) != len(indices):
            raise ValueError(f"RegionSoftmax: {len(flags)} flags for {len(indices)} regions")
        self.gamma = number(gamma, "RegionSoftmax: gamma", 0)
        self._signs = [-1.0 if flag else 1.0 for flag in flags]
        self._sizes = [len(rows) for rows in indices]
        rows = torch.cat(indices)
        self._last_row = int(rows.max())
        self.linear = None
        if matrix is not None:
            whole = real_matrix(matrix)
            self._check_length(whole.shape[0])
            rows = rows.to(whole.values.device)
            if whole.values.requires_grad:
                self.linear = Linear(whole)
            else:  # rows outside every region need never be computed
                used, rows = torch.unique(rows, return_inverse=True)
                self.linear = Linear(whole.rows(used))
        self.register_buffer("rows", rows)

    def _check_length(self, length: int) -> None:
        if self._last_row >= length:
            raise ValueError(f"RegionSoftmax: a region has row {self._last_row} of only {length}")

    def forward(self, x: Tensor) -> Tensor:
        if self.linear is None:
            self._check_length(x.shape[-1])
        y = x if self.linear is None else self.linear(x)
        regions = y.index_select(-1, self.rows.to(y.device)).split(self._sizes, -1)
        # A larger γ changes no digit, but it or its reciprocal could leave the dtype's range.
        gamma = min(self.gamma, torch.finfo(y.dtype).max ** 0.5)
        extremes = []
        for sign, values in zip(self._signs, regions, strict=True):
            # Shifting first keeps γ y finite, however large γ is.
            peak = (sign * values).detach().amax(-1, keepdim=True)
            excess = torch.logsumexp(gamma * (sign * values - peak), -1, keepdim=True)
            extremes.append(sign * (peak + excess / gamma))
        return torch.cat(extremes, -1)
