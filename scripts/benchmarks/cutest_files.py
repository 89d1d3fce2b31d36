"""CUTEst's programs, from S2MPJ's Python files, as functions that autograd cannot look into."""

import functools
import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch


class Simulator:
    """Entry 0 of `outputs(x)` is the objective, and the rest are the rows."""

    def __init__(self, folder: Path, name: str) -> None:
        sys.path.append(str(folder))
        self.source = source = getattr(importlib.import_module(name), name)()
        lower, upper = (np.ravel(v).astype(float) for v in (source.xlower, source.xupper))
        self.bounds = np.where(lower > -1e20, lower, -np.inf), np.where(upper < 1e20, upper, np.inf)
        self.limits = np.ravel(source.clower), np.ravel(source.cupper)
        self.start = np.ravel(source.x0).astype(float).clip(*self.bounds)
        self.points: set[tuple[float, ...]] = set()
        self.derivative = functools.lru_cache(12)(self._derivative)

    def _derivative(self, point: tuple[float, ...], order: int) -> np.ndarray:
        self.points.add(point)
        source, x = self.source, np.array(point)[:, None]
        if order == 0:
            return np.append(source.fx(x), source.cx(x)).astype(float)
        if order == 1:
            return np.vstack([np.ravel(source.fgx(x)[1]), source.cJx(x)[1].toarray()]).astype(float)
        return np.stack([h.toarray() for h in (source.fgHx(x)[2], *source.cJHx(x)[2])]).astype(
            float
        )

    def outputs(self, x: torch.Tensor) -> torch.Tensor:
        return _Derivative.apply(x, self, 0)


class _Derivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, simulator: Simulator, order: int) -> torch.Tensor:
        ctx.save_for_backward(x)
        ctx.simulator, ctx.order = simulator, order
        return torch.tensor(simulator.derivative(tuple(x.tolist()), order))

    @staticmethod
    def backward(ctx: Any, seed: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        higher = _Derivative.apply(*ctx.saved_tensors, ctx.simulator, ctx.order + 1)
        return torch.tensordot(seed, higher, seed.ndim), None, None
