"""A map's value at a point together with its Jacobian there, as an operator."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.batching import NanWhereUndefined, of_items
from torchsfp.basics.data import apart
from torchsfp.basics.deadline import check_deadline
from torchsfp.basics.differences import note_differences
from torchsfp.derivatives.mended import Mended, is_mendable
from torchsfp.derivatives.sparsity import Pattern
from torchsfp.derivatives.vectorized import BLOCK_ENTRIES, Vectorized
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio

# Up to so many entries in all seeds, one pass over the rows is quicker than two over the columns.
_CHEAP_BY_ROWS = 2**15


class Jacobian(Protocol):
    """A `Matrix` is its own Jacobian."""

    shape: tuple[int, int]

    def product(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...
    def dense(self) -> Tensor: ...
    def squared_row_norms(self) -> Tensor: ...
    def host_rows(self) -> list[Any] | None: ...


class IdentityMap:
    def __init__(self, x: Tensor) -> None:
        self._ones = x.new_ones(x.shape[-1])
        self.shape = (x.shape[-1], x.shape[-1])

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return x, self

    def product(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def dense(self) -> Tensor:
        return torch.diag(self._ones)

    def squared_row_norms(self) -> Tensor:
        return self._ones

    def host_rows(self) -> list[Any]:
        import scipy.sparse

        return [scipy.sparse.eye_array(len(self._ones), format="csr")]


class MatrixMap:
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return self.matrix.product(x), self.matrix


def not_a_tensor(image: Any) -> TypeError:
    return TypeError(
        f"the map returned a {type(image).__name__}; write it with torch operations so that "
        "autograd can differentiate it"
    )


def as_vector(image: Any, x: Tensor) -> Tensor:
    """What a user's map returned for the single vector `x`, as a vector in its dtype."""
    if not isinstance(image, Tensor):
        raise not_a_tensor(image)
    if image.is_complex():
        raise TypeError("the map returned complex numbers; use torch.view_as_real and flatten")
    if image.ndim > 1:
        raise ValueError(f"the map returned shape {tuple(image.shape)}; flatten it to a vector")
    image = image if image.ndim else image.unsqueeze(0)
    return image if image.dtype == x.dtype else image.to(x.dtype)


class FunctionMap:
    """A user's function. Its derivatives come from the graph that one evaluation records."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], label: str, sparsity: Any = None
    ) -> None:
        own, self.data = apart(function)
        self.evaluate: Callable[[Tensor], Tensor] = NanWhereUndefined(
            lambda x, *item: as_vector(own(x, *item), x), self.data
        )
        self.label = label
        self.sparsity = Pattern(label, sparsity)
        self.vectorized = Vectorized()
        self.differentiates_twice: bool | None = None  # found out when first needed
        self._units: Tensor | None = None

    def linearize(self, x: Tensor) -> tuple[Tensor, "RecordedJacobian"]:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            image = self.evaluate(leaf)
        return image.detach(), RecordedJacobian(self, leaf, image)

    def unit_vectors(self, like: Tensor) -> Tensor:
        if self._units is None or self._units.shape[0] != like.shape[0]:
            self._units = torch.eye(like.shape[0], dtype=like.dtype, device=like.device)
        return self._units

    def for_items(self, index: Tensor | int) -> "FunctionMap":
        """A copy shares what is known of the pattern."""
        if self.data is None:
            return self
        other = copy.copy(self)
        other.data, other.evaluate = self.data.for_items(index), of_items(self.evaluate, index)
        return other

    def mend(self, x: Tensor) -> bool:
        """Whether autograd gave NaN for a derivative that exists at `x`, and no longer will."""
        image, jacobian = self.linearize(x)
        if (
            not image.isfinite().all()
            or isinstance(self.evaluate, Mended)
            or not jacobian.is_recorded
        ):
            return False
        if not is_mendable(self.evaluate, x, jacobian.adjoint(torch.ones_like(image))):
            return False
        self.evaluate = Mended(self.evaluate)
        self.vectorized.works = self.differentiates_twice = False
        return True

    def cut_graph(self) -> ValueError:
        return ValueError(
            f"{self.label}: autograd does not see how the map depends on x; look for .detach(), "
            ".item(), .numpy(), torch.tensor(...) or no_grad inside it"
        )

    def check_derivative(self, x: Tensor) -> None:
        """Raise if autograd and finite differences clearly disagree near `x`.

        That shows a graph which is cut on some of its paths only. The check moves off `x`, where a
        solver may have stopped on a kink, and trusts differences only where two steps agree.
        """
        step = torch.finfo(x.dtype).eps ** (1 / 3)
        size = x.abs() + x.abs().mean(-1, keepdim=True)
        size = torch.where(size > 0, size, 1.0)
        x, direction = x + 8 * step * size * probe(x, 1), size * probe(x, 2)
        try:
            image, jacobian = self.linearize(x)
            coarse, fine = (self.difference(x, direction, t) for t in (step, step / 3))
        except torch.OutOfMemoryError:
            raise
        except Exception:  # a map may refuse points outside the problem's domain
            return
        length = dot(fine, fine)
        along = dot(jacobian.adjoint(fine), direction)
        rounding = 100 * torch.finfo(x.dtype).eps * norm(image) / step
        trusted = (norm(coarse - fine) < 0.01 * length.sqrt()) & (length.sqrt() > rounding)
        if (trusted & ((along - length).abs() > 0.1 * length)).any():
            raise self.cut_graph()

    def difference(self, x: Tensor, direction: Tensor, step: Tensor | float) -> Tensor:
        """The central difference along `direction`."""
        ahead, behind = (self.evaluate(add_scaled(x, t, direction)) for t in (step, -step))
        scale = step.unsqueeze(-1) if isinstance(step, Tensor) else step
        return (ahead - behind).detach() / (2 * scale)


class RecordedJacobian:
    """Products by backward passes, which also work for maps that `torch.func` cannot transform."""

    def __init__(self, source: FunctionMap, x: Tensor, image: Tensor) -> None:
        self._source, self._x, self._image = source, x, image
        self._dense: Tensor | None = None
        self.shape, self.is_recorded = (image.shape[-1], x.shape[-1]), image.requires_grad

    @property
    def precision(self) -> float:
        return torch.finfo(self._x.dtype).eps

    @property
    def items(self) -> int:
        return self._x.shape[:-1].numel()

    def adjoint(self, y: Tensor, *, create_graph: bool = False) -> Tensor:
        if self._dense is not None and y.ndim == 1 and not create_graph:
            return y @ self._dense
        result = None
        if self._image.requires_grad:
            (result,) = torch.autograd.grad(
                self._image, self._x, y,
                retain_graph=True, create_graph=create_graph, allow_unused=True,
            )  # fmt: skip
        if result is None:
            raise self._source.cut_graph()
        return result

    def adjoint_of_each(self, ys: Tensor) -> Tensor:
        """For a Jacobian at one point, and any number of vectors along the leading axes."""
        if ys.ndim == 1:
            return self.adjoint(ys)
        return self._source.vectorized(self.adjoint, ys.flatten(0, -2)).unflatten(0, ys.shape[:-1])

    def product(self, x: Tensor) -> Tensor:
        if self.differentiates_twice():
            return self._transposed_adjoint(x)
        # Only a step's curvature rests on this approximation; gradients stay exact.
        note_differences(f"the Jacobian's products of {self._source.label}")
        point, length = self._x.detach(), norm(x)
        reach = torch.finfo(x.dtype).eps ** (1 / 3) * torch.where(norm(point) > 0, norm(point), 1.0)
        return self._source.difference(point, x, torch.where(length > 0, reach / length, 1.0))

    @cached_property
    def _adjoint_graph(self) -> tuple[Tensor, Tensor]:
        y = torch.zeros_like(self._image, requires_grad=True)
        with torch.enable_grad():
            return y, self.adjoint(y, create_graph=True)

    def _transposed_adjoint(self, x: Tensor) -> Tensor:
        """`J x` as the derivative of the linear function `y ↦ Jᵀ y`."""
        y, backward = self._adjoint_graph
        return torch.autograd.grad(backward, y, x, retain_graph=True)[0]

    def differentiates_twice(self) -> bool:
        """Whether the backward pass has a correct derivative. It may fail silently, so test it."""
        if self._source.differentiates_twice is None:
            x, y = (probe(t).expand_as(t) for t in (self._x, self._image))
            try:
                forward, backward = self._transposed_adjoint(x), self.adjoint(y)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                self._source.differentiates_twice = False
            else:
                gap = ratio(
                    (dot(forward, y) - dot(x, backward)).abs(), norm(forward) + norm(backward)
                )
                wrong = gap > torch.finfo(x.dtype).eps ** 0.4
                wrong |= forward.isnan().any(-1) & backward.isfinite().all(-1)
                self._source.differentiates_twice = not wrong.any()
        return self._source.differentiates_twice

    def dense(self) -> Tensor:
        if self._dense is None:
            outputs, inputs = self.shape
            is_tall = outputs > 4 * inputs and outputs * self._image.numel() > _CHEAP_BY_ROWS
            if is_tall and self.differentiates_twice():
                self._dense = self._on_unit_vectors(self._transposed_adjoint, self._x).mT
            else:
                self._dense = self._on_unit_vectors(self.adjoint, self._image)
        return self._dense

    def squared_row_norms(self) -> Tensor:
        blocks = self._blocks_on_unit_vectors(self.adjoint, self._image)
        return torch.cat([block.square().sum(-1) for block in blocks], -1)

    def host_rows(self) -> list[Any] | None:
        """For each item a SciPy matrix, all of one pattern. None unless the Jacobian is sparse."""
        return self._sparse

    @cached_property
    def _sparse(self) -> list[Any] | None:
        return self._source.sparsity.matrices(self)

    def sums_of_rows(self, weights: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        for block in weights:
            seeds = torch.from_numpy(block).to(self._image)
            for part in seeds.split(max(1, BLOCK_ENTRIES // (self.items * max(self.shape)) + 1)):
                sums = self._on_seeds(self.adjoint, self._image, part)
                yield sums.reshape(-1, *sums.shape[-2:]).numpy(force=True)

    def column(self, j: int) -> np.ndarray:
        """Of shape (items, outputs)."""
        unit = torch.zeros_like(self._x)
        unit[..., j] = 1
        return np.atleast_2d(self.product(unit).numpy(force=True))

    def _on_unit_vectors(self, operator: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """The operator's value on each unit vector, along the last axis but one."""
        size = like.shape[-1]
        if like.ndim == 1 and size * max(self.shape) <= BLOCK_ENTRIES:
            return self._source.vectorized(operator, self._source.unit_vectors(like))
        blocks = list(self._blocks_on_unit_vectors(operator, like))
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, -2)

    def _blocks_on_unit_vectors(
        self, operator: Callable[[Tensor], Tensor], like: Tensor
    ) -> Iterator[Tensor]:
        positions = torch.arange(like.shape[-1], device=like.device)
        step = max(1, BLOCK_ENTRIES // max(self._x.numel(), self._image.numel()))
        for chosen in positions.split(step):
            yield self._on_seeds(operator, like, (chosen.unsqueeze(-1) == positions).to(like.dtype))

    def _on_seeds(
        self, operator: Callable[[Tensor], Tensor], like: Tensor, seeds: Tensor
    ) -> Tensor:
        """Every item of a batch gets the same seeds."""
        check_deadline()
        if like.ndim == 1:
            return self._source.vectorized(operator, seeds)
        return self._source.vectorized(
            operator, seeds.unsqueeze(1).expand(-1, *like.shape)
        ).movedim(0, 1)
