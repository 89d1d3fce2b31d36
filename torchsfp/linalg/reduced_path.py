"""The central path of a batch whose items share their matrices, with the equations eliminated.

With `x = inverse b + basis u` the program is one in `u`, on which each step costs a fraction.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.by_item import Array, PerItem, of_first, taken, zeros
from torchsfp.linalg.central_path import CentralPath, PathState, QuadraticProgram
from torchsfp.linalg.item_matrices import ItemMatrices, times
from torchsfp.linalg.item_saddles import Spares
from torchsfp.linalg.null_space import null_space
from torchsfp.linalg.primal_dual import Iterate
from torchsfp.linalg.saddle import Rows, equilibrate


class _Elimination(NamedTuple):
    """`equations` and `others` are places among the values; `matrix` gives the others."""

    basis: Tensor
    inverse: Tensor
    equations: Array
    others: Array
    matrix: Tensor


def path_for(program: QuadraticProgram, *, dense: bool, spares: Spares) -> CentralPath:
    elimination = _elimination(program) if dense else None
    if elimination is None:
        return CentralPath(program, dense=dense, spares=spares)
    return _ReducedPath(program, elimination)


def _elimination(program: QuadraticProgram) -> _Elimination | None:
    square, linear, rows, lower, upper, softness = program
    matrices = (rows,) if square is None else (rows, square)
    if not all(isinstance(m, ItemMatrices) and not len(m.values) for m in matrices):
        return None
    least, most, soft = map(of_first, (lower, upper, softness))
    is_equation = (least == most) & (np.append(zeros(len(linear), soft), soft) == 0)
    is_other = (np.isfinite(least) | np.isfinite(most)) & ~is_equation
    values = torch.cat(
        [torch.eye(len(linear), dtype=torch.float64, device="cpu"), rows.shared_dense]
    )
    # An orthonormal basis would mix unknowns of unlike units, and lose the digits of the small.
    units = torch.from_numpy(equilibrate(square and square.shared, rows.shared)[1])
    if not is_other.any() or (space := null_space(values[is_equation] * units)) is None:
        return None
    basis, inverse = (units.unsqueeze(-1) * part for part in space)
    equations, others = np.flatnonzero(is_equation), np.flatnonzero(is_other)
    return _Elimination(basis, inverse, equations, others, values[others])


class _ReducedPath(CentralPath):
    """`u` has no bounds: those on `x` become rows."""

    def __init__(self, program: QuadraticProgram, elimination: _Elimination) -> None:
        basis, inverse, equations, others, matrix = self._elimination = elimination
        self._square = None if program.square is None else program.square.shared_dense
        self._origin, self._linear = times(inverse, program.lower[equations]), program.linear
        self._length, count = len(program.lower), program.linear.shape[1]

        def shared(dense: Tensor) -> ItemMatrices:
            return ItemMatrices.shared_by(count, Rows(dense.numpy()))

        here, free = times(matrix, self._origin), zeros(basis.shape[1], self._origin) + np.inf
        reduced = QuadraticProgram(
            square=None if self._square is None else shared(basis.T @ self._square @ basis),
            linear=times(basis.T, self._gradient(self._origin)),
            rows=shared(matrix @ basis),
            lower=np.concatenate([-free, program.lower[others] - here]),
            upper=np.concatenate([free, program.upper[others] - here]),
            softness=np.concatenate([0 * self._origin, program.softness])[others],
        )
        super().__init__(reduced, dense=True)

    def _gradient(self, x: Array) -> Array:
        return self._linear if self._square is None else self._linear + times(self._square, x)

    def for_items(self, index: Array) -> CentralPath:
        other = super().for_items(index)
        vars(other).update(_origin=taken(self._origin, index), _linear=taken(self._linear, index))
        return other

    def x(self, at: Iterate) -> Array:
        return self._origin + times(self._elimination.basis, super().x(at))

    def multipliers(self, at: Iterate) -> Array:
        return self._with_equations(at, super().multipliers(at))

    def binding(self, state: PathState, items: PerItem) -> Array:
        return self._with_equations(state.iterate, super().binding(state, items))

    def _with_equations(self, at: Iterate, reduced: Array) -> Array:
        """Their multipliers take up what the others leave of the gradient."""
        _, inverse, equations, others, matrix = self._elimination
        signed = zeros(self._length, reduced)
        signed[others] = own = reduced[self.sides.width :]
        signed[equations] = -times(inverse.T, self._gradient(self.x(at)) + times(matrix.T, own))
        return signed
