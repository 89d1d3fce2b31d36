"""Sparse nonlinear programs whose functions also take an item's data, for torch and for CasADi."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import nonlinear_models
from benchmarks.nonlinear_models import Algebra, Model


def family(name: str, count: int, grid: str | None = None) -> tuple[Model, np.ndarray]:
    """The model, and a row of data for each item."""
    random = np.random.default_rng(0)
    if name == "pendulum":
        return _pendulum(100), random.uniform([-1, -1, 0.5], [1, 1, 2.5], (count, 3))
    if name == "vehicle":
        return _vehicle(60), random.uniform([4, -2, 1.5, 0.2], [6, 2, 3, 1], (count, 4))
    model = nonlinear_models.power_flow(Path(str(grid)))
    balances = int(np.count_nonzero(np.equal(*model.limits)))
    return _with_more_load(model, balances), random.normal(0, 0.005, (count, balances))


def _pendulum(steps: int) -> Model:
    """From a given angle and speed it follows a given angle, under limits on speed and torque."""
    dt, times = 0.05, steps + 1

    def functions(a: Algebra) -> tuple[Any, Any]:
        def rows(x: Any, item: Any) -> Any:
            angle, speed, torque = (x[k * times : (k + 1) * times] for k in range(3))
            pairs = (angle, speed), (speed, torque - a.sin(angle) - 0.05 * speed)
            defects = [v[1:] - v[:-1] - dt / 2 * (rate[1:] + rate[:-1]) for v, rate in pairs]
            return a.joined([*defects, angle[:1] - item[0], speed[:1] - item[1]])

        def objective(x: Any, item: Any) -> Any:
            return dt * a.total((x[:times] - item[2]) ** 2 + 0.1 * x[2 * times :] ** 2)

        return objective, rows

    upper = np.repeat([np.inf, 1.5, 1.2], times)
    return Model(functions, (np.zeros(2 * times),) * 2, (-upper, upper), np.zeros(3 * times))


def _vehicle(steps: int) -> Model:
    """A unicycle drives towards a given goal, round a given disc."""
    dt, times = 0.1, steps + 1

    def parts(x: Any) -> list[Any]:
        return [x[k * times : (k + 1) * times] for k in range(5)]

    def functions(a: Algebra) -> tuple[Any, Any]:
        def rows(x: Any, item: Any) -> Any:
            east, north, heading, speed, turn = parts(x)
            pairs = (east, speed * a.cos(heading)), (north, speed * a.sin(heading)), (heading, turn)
            defects = [v[1:] - v[:-1] - dt * rate[:-1] for v, rate in pairs]
            return a.joined([*defects, (east - item[2]) ** 2 + (north - item[3]) ** 2])

        def objective(x: Any, item: Any) -> Any:
            east, north, _, speed, turn = parts(x)
            away = (east - item[0]) ** 2 + (north - item[1]) ** 2
            return dt * a.total(0.1 * away + speed**2 + turn**2) + 5 * away[-1]

        return objective, rows

    upper, defects = np.repeat([np.inf, np.inf, np.inf, 1.5, 1.0], times), np.zeros(3 * steps)
    upper[: 3 * times : times] = 0
    limits = np.r_[defects, np.full(times, 0.7**2)], np.r_[defects, np.full(times, np.inf)]
    return Model(functions, limits, (-upper, upper), np.zeros(5 * times))


def _with_more_load(model: Model, balances: int) -> Model:
    def functions(a: Algebra) -> tuple[Any, Any]:
        objective, own = model.functions(a)

        def rows(x: Any, item: Any) -> Any:
            plain = own(x)
            return a.joined([plain[:balances] - item, plain[balances:]])

        return lambda x, _: objective(x), rows

    return model._replace(functions=functions)
