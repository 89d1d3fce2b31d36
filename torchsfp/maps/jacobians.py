"""A map's value at a point together with its Jacobian there, as an operator."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem
from torchsfp.linalg.matrix import BLOCK_ENTRIES, Matrix
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio


class Jacobian(Protocol):
    """A `Matrix` is its own Jacobian."""

    def product(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...
    def dense(self) -> Tensor: ...
    def squared_row_norms(self) -> Tensor: ...


class IdentityMap:
    def __init__(self, x: Tensor) -> None:
        self._ones = x.new_ones(x.shape[-1])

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


class MatrixMap:
    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def linearize(self, x: Tensor) -> tuple[Tensor, Jacobian]:
        return self.matrix.product(x), self.matrix


def as_vector(image: Any, x: Tensor) -> Tensor:
    """What a user's map returned for the single vector `x`, as a vector in its dtype."""
    if not isinstance(image, Tensor):
        raise TypeError(
            f"the map returned a {type(image).__name__}; write it with torch operations so that "
            "autograd can differentiate it"
        )
    if image.is_complex():
        raise TypeError("the map returned complex numbers; use torch.view_as_real and flatten")
    if image.ndim > 1:
        raise ValueError(f"the map returned shape {tuple(image.shape)}; flatten it to a vector")
    image = image if image.ndim else image.unsqueeze(0)
    return image if image.dtype == x.dtype else image.to(x.dtype)


class FunctionMap:
    """A user's function. Its derivatives come from the graph that one evaluation records."""

    def __init__(self, function: Callable[[Tensor], Tensor], label: str) -> None:
        self.evaluate = ForEachItem(lambda x: as_vector(function(x), x))
        self.function, self.label = function, label
        self.backward_vectorizes = True
        self.differentiates_twice: bool | None = None  # found out when first needed

    def linearize(self, x: Tensor) -> tuple[Tensor, "RecordedJacobian"]:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            image = self.evaluate(leaf)
        return image.detach(), RecordedJacobian(self, leaf, image)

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

    def adjoint(self, y: Tensor, *, create_graph: bool = False) -> Tensor:
        result = None
        if self._image.requires_grad:
            (result,) = torch.autograd.grad(
                self._image, self._x, y,
                retain_graph=True, create_graph=create_graph, allow_unused=True,
            )  # fmt: skip
        if result is None:
            raise self._source.cut_graph()
        return result

    def product(self, x: Tensor) -> Tensor:
        if self.differentiates_twice():
            return self._transposed_adjoint(x)
        # Only a step's curvature rests on this approximation; gradients stay exact.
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
        y, pulled = self._adjoint_graph
        return torch.autograd.grad(pulled, y, x, retain_graph=True)[0]

    def differentiates_twice(self) -> bool:
        """Whether the backward pass has a correct derivative. It may fail silently, so test it."""
        if self._source.differentiates_twice is None:
            x, y = (probe(t).expand_as(t) for t in (self._x, self._image))
            try:
                pushed, pulled = self._transposed_adjoint(x), self.adjoint(y)
            except RuntimeError:
                self._source.differentiates_twice = False
            else:
                gap = ratio((dot(pushed, y) - dot(x, pulled)).abs(), norm(pushed) + norm(pulled))
                wrong = gap > torch.finfo(x.dtype).eps ** 0.4
                wrong |= pushed.isnan().any(-1) & pulled.isfinite().all(-1)
                self._source.differentiates_twice = not wrong.any()
        return self._source.differentiates_twice

    def dense(self) -> Tensor:
        outputs, inputs = self._image.shape[-1], self._x.shape[-1]
        if outputs > 4 * inputs and self.differentiates_twice():
            return torch.cat(self._on_unit_vectors(self._transposed_adjoint, self._x), -2).mT
        return torch.cat(self._on_unit_vectors(self.adjoint, self._image), -2)

    def squared_row_norms(self) -> Tensor:
        def squared_norm(y: Tensor) -> Tensor:
            return (self.adjoint(y) ** 2).sum(-1, keepdim=True)

        return torch.cat(self._on_unit_vectors(squared_norm, self._image), -2).squeeze(-1)

    def _on_unit_vectors(self, operator: Callable[[Tensor], Tensor], like: Tensor) -> list[Tensor]:
        """The operator's value on each unit vector, in blocks along the last axis but one."""
        positions = torch.arange(like.shape[-1], device=like.device)
        count = max(1, BLOCK_ENTRIES // max(self._x.numel(), self._image.numel()))
        blocks = []
        for chosen in positions.split(count):
            units = (chosen.unsqueeze(-1) == positions).to(like.dtype)
            if like.ndim == 2:
                units = units.unsqueeze(1).expand(-1, *like.shape)
            blocks.append(self._on_each(operator, units).movedim(0, -2))
        return blocks

    def _on_each(self, operator: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        if self._source.backward_vectorizes and len(vectors) > 2:
            try:
                return torch.vmap(operator)(vectors)
            except Exception:  # a real fault shows again in the loop
                self._source.backward_vectorizes = False
        return torch.stack([operator(vector) for vector in vectors])
