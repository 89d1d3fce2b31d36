"""A matrix for each item of a batch, as a map."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_finite
from torchsfp.linalg.vectors import times


class MatrixOfEachItem(nn.Module):
    """Of shape (items, rows, columns). Sparse ones hold `values` wherever any has an entry."""

    values: Tensor
    places: Tensor | None

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if 0 in (matrix.shape[0], matrix.shape[2]):
            raise ValueError(f"matrices need items and columns, not shape {tuple(matrix.shape)}")
        self.shape, places = (int(matrix.shape[1]), int(matrix.shape[2])), None
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            where = torch.stack([torch.from_numpy(axis).long() for axis in entries.coords])
            places, matrix = self._on_one_pattern(matrix.shape[0], where, entries.data)
        elif isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            entries = matrix.to_sparse_coo().coalesce()
            places, matrix = self._on_one_pattern(len(matrix), entries.indices(), entries.values())
        self.register_buffer("places", places)
        if isinstance(values := as_finite(matrix, "the matrix"), nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values)

    def _on_one_pattern(self, count: int, where: Tensor, values: Any) -> tuple[Tensor, Tensor]:
        values, width = as_finite(values, "the matrix"), self.shape[1]
        flat, own = (where[1] * width + where[2]).unique(return_inverse=True)
        spread = values.new_zeros(count, len(flat)).index_put((where[0], own), values, True)
        return torch.stack([flat // width, flat % width]), spread

    def forward(self, x: Tensor, own: Tensor | None = None) -> Tensor:
        """`x` is the whole batch, unless the `own` values of one item are given."""
        values = self.values if own is None else own
        if x.shape[-1] != self.shape[1]:
            raise ValueError(
                f"the matrix has {self.shape[1]} columns, but x has {x.shape[-1]} entries"
            )
        return self._times(values, x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(self.values.conj(), y, transposed=True)

    def _times(self, values: Tensor, x: Tensor, *, transposed: bool) -> Tensor:
        x = x.to(x.dtype.to_complex()) if values.is_complex() else x
        if self.places is None:
            return times(values.to(x).mT if transposed else values.to(x), x)
        rows, columns = (self.places.flip(0) if transposed else self.places).to(x.device)
        terms = values.to(x) * x[..., columns]
        return terms.new_zeros(*terms.shape[:-1], self.shape[transposed]).index_add(-1, rows, terms)
