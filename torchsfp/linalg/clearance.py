"""Proof that rows hold, so that they need not be read."""

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.threads import on_host

# Below these, keeping the books costs as much as reading the rows.
_FEWEST_ENTRIES, _FEWEST_ENTRIES_A_ROW = 2**18, 32
# More than the books' own rounding, however long the solve.
_SAFETY = 1e-6


class Clearance:
    """For each item, row `i` holds wherever `x` lies less than `radii[i]` from the anchor.

    Reading a row at `x` shows how deep `x` lies in its hyperslab, and so renews its radius. The
    radii allow for rounding, so a row is passed over only if reading it would find it satisfied.
    Iterates therefore do not depend on them, and checkpoints need not hold them.
    """

    def __init__(self, matrix: Sparse, lower: Tensor, upper: Tensor, x: Tensor) -> None:
        self.matrix = matrix
        self.anchors = np.atleast_2d(x.numpy()).astype(np.float64)
        self.radii = np.zeros((len(self.anchors), matrix.shape[0]))
        self.lower, self.upper = (
            np.broadcast_to(bound.numpy(), self.radii.shape) for bound in (lower, upper)
        )
        longest = int((matrix.ends - matrix.starts).max())
        self.rounding = min(1.0, _SAFETY + longest * torch.finfo(x.dtype).eps)
        """The error of a row's value, as a share of `‖aᵢ‖ ‖x‖`."""

    @classmethod
    def if_worthwhile(
        cls, matrix: Matrix, lower: Tensor, upper: Tensor, x: Tensor
    ) -> "Clearance | None":
        if not isinstance(matrix, Sparse) or not on_host(x):
            return None
        fewest = max(_FEWEST_ENTRIES, _FEWEST_ENTRIES_A_ROW * matrix.shape[0])
        has_room = matrix.entries >= fewest and bool((lower < upper).any())
        return cls(matrix, lower, upper, x) if has_room else None

    def move_to(self, x: Tensor) -> None:
        anchors = np.atleast_2d(x.numpy()).astype(np.float64)
        with np.errstate(all="ignore"):  # a radius that is NaN proves nothing
            moves = np.linalg.norm(anchors - self.anchors, axis=1, keepdims=True)
            if moves.any():
                self.radii -= moves
        self.anchors = anchors

    def excess(self, x: Tensor) -> Tensor:
        """`A x` less its projection on the bounds, from only the rows that are in doubt."""
        from torchsfp.linalg.sweep_kernels import renew_radii

        self.move_to(x)
        rows = np.flatnonzero(~(self.radii > 0).all(0))
        values = np.atleast_2d(self.matrix.rows(torch.from_numpy(rows)).product(x).numpy())
        out = np.zeros(self.radii.shape, values.dtype)
        norms = self.matrix.squared_row_norms().numpy()
        books = (self.anchors, self.radii, self.rounding)
        renew_radii(rows, values, norms, self.lower, self.upper, *books, out)
        return torch.from_numpy(out.reshape(*x.shape[:-1], -1))
