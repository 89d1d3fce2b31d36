"""Saving a run, and resuming it."""

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.files import replaced_atomically
from torchsfp.basics.inputs import number
from torchsfp.callbacks.base import Callback, only_warn
from torchsfp.callbacks.migration import migrate
from torchsfp.linalg.sharded import is_first_rank, on_any_rank
from torchsfp.linalg.vectors import dot, norm, probe
from torchsfp.problem.evaluation import Evaluation
from torchsfp.result import Result
from torchsfp.run.run import Run
from torchsfp.run.stopping import Ledger
from torchsfp.solvers.base import State

FORMAT = "torchsfp checkpoint"
VERSION = 3  # `migration.py` reads the older ones


class Checkpoint(Callback):
    """Saves the run to `path` at its start, every `seconds` and at its end, or resumes from it.

    A resumed run makes the same iterates as an unbroken one. A file from another problem, start,
    solver or tolerance is refused; `max_iter` may change, and `time_limit` counts afresh.

    Args:
        path: The file. It is replaced atomically.
        seconds: The time between two saves. Default: 30.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> for limit in (0, 100):
        ...     saving = sfp.Checkpoint("run.pt")
        ...     print(sfp.solve(problem, [1.0], max_iter=limit, callbacks=[saving]).status)
        max_iter
        feasible
    """

    def __init__(self, path: str | os.PathLike, seconds: float = 30.0) -> None:
        self.path = Path(path)
        self.seconds = number(seconds, "Checkpoint: seconds", 0, closed=True)

    def start(self, run: Run) -> None:
        self._identity = _identity(run)
        self._writes = is_first_rank() or not run.start.problem.is_sharded
        self._saved_at = time.perf_counter()
        self._between_iterations: int | None = None
        exists = self.path.exists()
        # No rank may look after the first has begun to write.
        if on_any_rank(exists, run.start.x) if run.start.problem.is_sharded else exists:
            _restore(run, self._read(run))
        else:
            self._save(run)

    def __call__(self, run: Run) -> None:
        self._between_iterations = run.iteration
        if time.perf_counter() - self._saved_at >= self.seconds:
            self._save(run)

    def finish(self, run: Run, result: Result | None) -> None:
        # Ctrl-C may have come while the run was taking in an iterate.
        if result is not None and self._between_iterations == run.iteration:
            self._save(run)

    def _save(self, run: Run) -> None:
        if self._writes:
            contents = {"format": FORMAT, "version": VERSION, **self._identity, **_snapshot(run)}
            with only_warn(f"the checkpoint {self.path}"), replaced_atomically(self.path) as file:
                torch.save(contents, file)
        self._saved_at = time.perf_counter()

    def _read(self, run: Run) -> dict[str, Any]:
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(f"{self.path} is damaged or is not a checkpoint") from error
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a torchsfp checkpoint")
        if saved["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"{self.path} has format {saved['version']}; it needs a newer torchsfp"
            )
        mine = self._identity
        solver, _, rules = saved["settings"].rpartition(", tol=")
        if not run.solver.wrote(solver) or not mine["settings"].endswith(f", tol={rules}"):
            raise ValueError(f"{self.path} is from other settings: {saved['settings']}")
        slack = 100 * torch.finfo(run.start.x.dtype).eps
        if saved["digest"] != mine["digest"] or not torch.allclose(
            saved["responses"], mine["responses"], rtol=0, atol=slack, equal_nan=True
        ):
            raise ValueError(f"{self.path} is from another problem or another start")
        return saved


def _identity(run: Run) -> dict[str, Any]:
    """Data is known by its digest, and functions by their response to fixed vectors."""
    start = run.start
    problem, digest = start.problem, hashlib.sha256()
    modules = [problem.domain, *(part for t in problem.terms for part in (t.set, t.divergence))]
    described = [
        start.x.shape,
        start.x.dtype,
        [(t.source, t.weight) for t in problem.terms],
        modules,
    ]
    digest.update(repr(described).encode())
    held = (t for module in modules if module is not None for t in module.state_dict().values())
    for tensor in (start.x, *held):
        digest.update(tensor.numpy(force=True).tobytes())
    nearby = start.at(start.x + 0.01 * probe(start.x).abs() * (1 + start.x.abs()))
    responses = []
    for point in (start, nearby):
        objective = run.solver.objective_at(point)
        responses += [] if objective is None else [(objective, objective.abs())]
        for image, residual in zip(point.images, point.residuals, strict=True):
            responses += [(dot(v, probe(v)), norm(image) + norm(v)) for v in (image, residual)]
    # The angle shows the direction and the logarithm the size, both to a relative precision.
    marks = [
        torch.stack([value / size, size.log() / 100]).reshape(2, -1) for value, size in responses
    ]
    return {
        "settings": f"{run.solver!r}, tol={run.rules.tol}, rtol={run.rules.rtol}",
        "digest": digest.hexdigest(),
        "responses": torch.stack(marks).double().cpu(),
    }


def _snapshot(run: Run) -> dict[str, Any]:
    return {
        "iteration": run.iteration,
        "elapsed": run.elapsed,
        "places": _plain(run.places),
        "ledger": _plain(run.ledger),
        "archive": _plain(run.archive),
        "state": _plain(run.state),
        "scalars": _plain(run.scalars),
        "history": run.history(),
        "changes": run.changes,
    }


def _plain(value: Any) -> Any:
    """As tensors, numbers and containers, which `weights_only` loading accepts."""
    if isinstance(value, State | Ledger):
        return {"kind": type(value).__name__, "fields": _plain(vars(value))}
    if isinstance(value, Evaluation):
        return {"kind": "Evaluation", "fields": _plain(value.x)}
    if isinstance(value, np.ndarray | np.generic):
        return {"kind": "array", "fields": torch.from_numpy(np.array(value))}
    if isinstance(value, dict):
        return {"kind": "dict", "fields": {key: _plain(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value


def _restore(run: Run, saved: dict[str, Any]) -> None:
    device, problem = run.start.x.device, run.start.problem
    run.places = saved["places"]["fields"].numpy()
    if saved["archive"] is not None:
        problem = problem.items(torch.from_numpy(run.places).to(device))

    def revive(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(revive, value))
        if not isinstance(value, dict):
            return value.to(device) if isinstance(value, Tensor) else value
        kind, fields = value["kind"], value["fields"]
        if kind == "array":
            return fields.numpy()[()]
        if kind == "Evaluation":  # a wrapper gives its inner state the right problem in each step
            return Evaluation(problem, revive(fields))
        if kind == "dict":
            return {key: revive(item) for key, item in fields.items()}
        return {"State": State, "Ledger": Ledger}[kind](**revive(fields))

    for name in ("iteration", "ledger", "archive", "state", "scalars"):
        setattr(run, name, revive(saved[name]))
    migrate(run.state, saved)
    run.changes = saved.get("changes", run.changes)
    run.began -= saved["elapsed"]
    if run.rows is not None:
        columns = {name: values.numpy() for name, values in saved["history"].items()}
        run.rows = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
