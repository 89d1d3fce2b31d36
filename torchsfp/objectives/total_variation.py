"""Total variation, as an objective or as a map."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_finite, as_tensor, whole_number
from torchsfp.objectives.kinks import column_norms


class TotalVariation(nn.Module):
    """Isotropic total variation: the sum over cells of the norm of their forward differences.

    A difference across the border, or to a cell outside `mask`, counts as zero; in 2-D without a
    mask this is formula (33) of Aragón-Artacho et al. It takes a tensor of `shape`, or a vector
    of its cells in C order, or of only the cells inside `mask`; they may be complex. `axes` limits
    the differences to some axes, as for a stack of separate images. A cell whose differences all
    vanish adds nothing to the gradient.

    Args:
        shape: That of the grid of cells.
        mask: Booleans of that shape, true for the cells that count.
        axes: Those along which it takes differences. None is all.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.TotalVariation(3)(torch.tensor([0.0, 2.0, 1.0]))
        tensor(3.)
    """

    batched = True
    cells: Tensor
    neighbours: Tensor
    _uploaded: tuple[Any, ...] = ()

    def __init__(
        self, shape: int | Sequence[int], mask: Any = None, *, axes: Sequence[int] | None = None
    ) -> None:
        super().__init__()
        sizes = shape if isinstance(shape, Iterable) else (shape,)
        self.shape = tuple(whole_number(size, "TotalVariation: a size", least=1) for size in sizes)
        rank = len(self.shape)
        axes = tuple(range(rank) if axes is None else axes)
        if not axes or not all(axis in range(-rank, rank) for axis in axes):
            raise ValueError(f"TotalVariation: no axes {axes} in shape {self.shape}")
        axes = sorted({int(axis) % rank for axis in axes})
        inside = torch.ones(self.shape, dtype=torch.bool, device="cpu")
        if mask is not None:
            inside = as_tensor(mask, "TotalVariation: mask")
            if inside.dtype != torch.bool or inside.shape not in (self.shape, (self._size,)):
                raise ValueError(f"TotalVariation: mask must be boolean, of shape {self.shape}")
        cells = inside.flatten().nonzero()[:, 0]
        if not len(cells):
            raise ValueError("TotalVariation: the mask is empty")
        self.register_buffer("cells", cells)
        self.register_buffer("neighbours", torch.stack([self._next_along(axis) for axis in axes]))

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    def _next_along(self, axis: int) -> Tensor:
        """For each cell the position of the next one, or its own if there is none."""
        cells, stride = self.cells, math.prod(self.shape[axis + 1 :])
        found = torch.searchsorted(cells, cells + stride).clamp(max=len(cells) - 1)
        exists = (cells[found] == cells + stride) & ((cells // stride + 1) % self.shape[axis] != 0)
        return torch.where(exists, found, torch.arange(len(cells), device=cells.device))

    def _as_vectors(self, x: Any) -> Tensor:
        if not (isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex())):
            x = as_finite(x, "TotalVariation: x")
        if x.shape[-1:] in ((len(self.cells),), (self._size,)):
            return x
        if x.shape[-len(self.shape) :] != self.shape:
            lengths = " or ".join(map(str, sorted({len(self.cells), self._size})))
            wanted = f"{lengths} entries" + f" or shape {self.shape}" * (len(self.shape) > 1)
            raise ValueError(f"TotalVariation needs {wanted}, not shape {tuple(x.shape)}")
        return x.flatten(-len(self.shape))

    def _indices_on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """A module that was left on the host uploads them once."""
        if self.cells.device == device:
            return self.cells, self.neighbours
        own = self.neighbours, self.neighbours._version, device
        if not self._uploaded or self._uploaded[0] is not own[0] or self._uploaded[1:3] != own[1:]:
            self._uploaded = (*own, self.cells.to(device), self.neighbours.to(device))
        return self._uploaded[3:]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_uploaded": ()}

    def _differences(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.cat([self._differences(x.real), self._differences(x.imag)], -2)
        cells, neighbours = self._indices_on(x.device)
        if x.shape[-1] != len(cells):
            x = x.index_select(-1, cells)
        ahead = x.index_select(-1, neighbours.flatten())
        return ahead.unflatten(-1, self.neighbours.shape) - x.unsqueeze(-2)

    def forward(self, x: Any) -> Tensor:
        return column_norms(self._differences(self._as_vectors(x))).sum(-1)

    def rounded(self, x: Any, gap: float) -> Tensor:
        """Without kinks, and at most `gap` higher."""
        squares = self._differences(self._as_vectors(x)).square().sum(-2)
        return (squares + (gap / len(self.cells)) ** 2).sqrt().sum(-1)

    def kinks(self, x: Tensor) -> Tensor:
        """Which entries of `x` have no partial derivative: those in a term that is zero."""
        shape, x = x.shape, self._as_vectors(x)
        cells, neighbours = self._indices_on(x.device)
        has_next = neighbours != torch.arange(len(self.cells), device=x.device)
        flat = (column_norms(self._differences(x)) == 0) & has_next.any(0)
        x = x.real
        count = flat.to(x.dtype)
        for following in neighbours:
            count = count.index_add(-1, following, flat.to(x.dtype))
        if x.shape[-1] != len(self.cells):
            count = torch.zeros_like(x).index_copy(-1, cells, count)
        return (count > 0).reshape(shape)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, cells={len(self.cells)}"
