"""A matrix that is known only by its products."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import BLOCK_ENTRIES, Matrix, RowReader

Times = Callable[[Tensor], Tensor]

# A guess at a product's cost for each entry that it reads or writes, as of a small stencil.
_WORK_PER_ENTRY = 20


class Operator(Matrix):
    """`product` and `adjoint` take a vector or a batch. A row costs one product with the adjoint.

    If it is `recorded`, autograd sees through `product`, and so reaches the tensors inside.
    """

    has_kernels = False
    _held: Tensor | None = None

    def __init__(
        self,
        shape: tuple[int, int],
        like: Tensor,
        product: Times,
        adjoint: Times,
        *,
        recorded: bool = False,
    ) -> None:
        super().__init__()
        self.shape, self.recorded = shape, recorded
        self.widest = max(shape)
        """The longest vector that a product passes through."""
        self.times, self._transposed_times = product, adjoint
        self.register_buffer("values", like.new_empty(0), persistent=False)

    @property
    def entries(self) -> int:
        """What a method that needs the entries would have to store."""
        return self.shape[0] * self.shape[1]

    @property
    def work(self) -> int:
        return min(self.entries, _WORK_PER_ENTRY * sum(self.shape))

    def product(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.times(x).to(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transposed_times(y).detach().to(y)

    def rows(self, index: Tensor) -> "Operator":
        def adjoint(y: Tensor) -> Tensor:
            return self.adjoint(y.new_zeros(*y.shape[:-1], self.shape[0]).index_add_(-1, index, y))

        shape = (len(index), self.shape[1])
        part = Operator(shape, self.values, lambda x: self.product(x)[..., index], adjoint)
        part.widest = self.widest
        return part

    def dense(self) -> Tensor:
        """A small one is kept, since a method that asks once asks in every iteration."""
        if self._held is not None:
            return self._held
        count, by_rows = min(self.shape), self.shape[0] <= self.shape[1]
        positions, blocks = torch.arange(count, device=self.values.device), []
        for chosen in positions.split(max(1, BLOCK_ENTRIES // self.widest)) if count else ():
            check_deadline()
            units = (chosen.unsqueeze(-1) == positions).to(self.values.dtype)
            blocks.append(self.adjoint(units) if by_rows else self.product(units))
        whole = torch.cat(blocks) if blocks else self.values.new_zeros(self.shape)
        whole = whole if by_rows else whole.T.contiguous()
        self._held = whole if self.entries <= BLOCK_ENTRIES else None
        return whole

    def squared_row_norms(self) -> Tensor:
        is_small = self.entries <= BLOCK_ENTRIES
        blocks = [self] if is_small else map(self.rows, self.row_blocks())
        return torch.cat([Dense(block.dense()).squared_row_norms() for block in blocks])

    def like(self, x: Tensor) -> "Operator":
        other = copy.copy(self)
        vars(other).update(values=x.new_empty(0), _held=None)
        return other

    def row_reader(self, dtype: torch.dtype) -> RowReader:
        if self.entries <= BLOCK_ENTRIES:
            return Dense(self.dense()).row_reader(dtype)
        positions = torch.arange(self.shape[0], device=self.values.device)
        return lambda i: (None, self.adjoint((positions == i).to(dtype)))

    def same_as(self, other: Self) -> bool:
        return type(other) is Operator and self.times is other.times

    def extra_repr(self) -> str:
        return f"shape={self.shape}"
