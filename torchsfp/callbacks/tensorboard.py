"""Logging to TensorBoard."""

import contextlib
import io
import operator
import os
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsfp.callbacks.base import Callback, only_warn
from torchsfp.callbacks.pictures import pictures
from torchsfp.problem.unknowns import Unknowns
from torchsfp.result import Result
from torchsfp.run.run import Run

_PNG_SIZE_AT = 16


class TensorBoard(Callback):
    """Writes each scalar of the history every `every` iterations, and hparams at the end.

    Each change of method is a text under `method`, with its reason.

    Unknowns with two axes or more are written as images, at steps 0, 1, 2, 4, ... and at the end.
    For a batch it writes the largest value over the items. Given to several solves in turn, it
    continues their curves; as a context manager it keeps one event file open for all of them.

    Args:
        log_dir: The folder for the events.
        every: The iterations between two points of a curve. Default: 1.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> with sfp.TensorBoard("runs/cube") as log:
        ...     results = [sfp.solve(problem, [start], callbacks=[log]) for start in (1.0, 3.0)]
    """

    _unknowns: Unknowns
    _outcome: Any

    def __init__(self, log_dir: str | os.PathLike, every: int = 1) -> None:
        self.log_dir, self.every = os.fspath(log_dir), every
        self._writer: Any = None
        self._failed = False
        self._depth = 0
        self._steps_before = 0
        self._summary: dict[str, Any] | None = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """Warn of the first failure, and write nothing after it."""
        self._failed = True
        with only_warn(f"the TensorBoard log in {self.log_dir}"):
            yield
            self._failed = False

    def add_figure(self, name: str, figure: Any) -> None:
        """Log a Matplotlib figure as an image."""
        png = io.BytesIO()
        figure.savefig(png, format="png")
        self.add_png(name, png.getvalue())

    def add_png(self, name: str, png: bytes) -> None:
        """The file goes in as it is, where `SummaryWriter` would compress its pixels again."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        width, height = struct.unpack_from(">II", png, _PNG_SIZE_AT)
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
        summary = Summary(value=[Summary.Value(tag=name, image=image)])
        with self:
            self.write("file_writer.add_summary", summary, self._steps_before)

    def write(self, method: str, *args: Any, **kwargs: Any) -> None:
        """Call a method of torch's `SummaryWriter`."""
        if self._failed:
            return
        with self._writing():
            if self._writer is None:
                from torch.utils.tensorboard import SummaryWriter

                self._writer = SummaryWriter(self.log_dir, max_queue=1000, flush_secs=5)
            operator.attrgetter(method)(self._writer)(*args, **kwargs)

    def __enter__(self) -> "TensorBoard":
        self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if self._depth == 0 and self._writer is not None:
            if self._summary is not None:
                self._write_pictures(self._unknowns, self._outcome, self._steps_before)
                self._write_table(self._summary)
            self.write("close")
            self._writer = self._summary = self._outcome = None

    def _write_table(self, columns: dict[str, Any]) -> None:
        """The final figures are columns. As metrics, each would be a chart of one point."""
        from torch.utils.tensorboard.summary import hparams

        for summary in hparams(columns, {"proximity": 0.0}):
            self.write("file_writer.add_summary", summary)

    def start(self, run: Run) -> None:
        self.__enter__()
        self._changes_written = 0

    def __call__(self, run: Run) -> None:
        step = self._steps_before + run.iteration
        if run.iteration % self.every == 0:
            for name, value in run.scalars.items():
                self.write("add_scalar", name, np.max(value), step)
        for iteration, method, reason in run.changes[self._changes_written :]:
            self.write("add_text", "method", f"{method}: {reason}", self._steps_before + iteration)
        self._changes_written = len(run.changes)
        if step.bit_count() <= 1 and not run.unknowns.layout.is_flat:
            self._write_pictures(run.unknowns, run.x, step)

    def _write_pictures(self, unknowns: Unknowns, x: Any, step: int) -> None:
        for name, pixels in pictures(unknowns, x):
            self.write("add_image", name, pixels, step, dataformats="HWC")

    def finish(self, run: Run, result: Result | None) -> None:
        self._steps_before += run.iteration + 1
        if result is not None:
            x = run.start.x
            settings = {
                "solver": repr(run.solver)[:500],
                "tol": run.rules.tol,
                "rtol": run.rules.rtol,
                "max_iter": run.max_iter,
                "unknowns": x.shape[-1],
                "items": len(x) if run.is_batch else 1,
                "constraints": len(run.start.problem.terms),
                "dtype": str(x.dtype),
                "device": str(x.device),
            }
            self._summary, self._unknowns = settings, run.unknowns
            self.conclude(result)
        self.__exit__()

    def conclude(self, result: Result) -> None:
        """Take `result` for the outcome of the solves so far."""
        if self._summary is None:
            return
        status = result.message if isinstance(result.status, list) else str(result.status)
        names = ("proximity", "violation", "iterations", "elapsed", "objective")
        values = {name: getattr(result, name) for name in names}
        final = {f"final/{n}": _largest(v) for n, v in values.items() if v is not None}
        self._summary = {**self._summary, "status": status, "method": result.method, **final}
        self._outcome = result.x


def _largest(value: Any) -> float:
    return float(value.max() if hasattr(value, "max") else value)
