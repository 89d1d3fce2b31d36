"""The tutorial's network: the time until all of its output constraints hold."""

import functools
import itertools
import math
import statistics
import time
from collections.abc import Callable

import torch
from experiment import Experiment
from torch import Tensor, nn

import torchsfp as sfp

TOL, BAND = 1e-4, 0.1
POINTS, GRID = torch.linspace(-3, 3, 25)[:, None], torch.linspace(-4, 4, 200)[:, None]
RATES = (1e-3, 3e-3, 1e-2, 3e-2)

Step = Callable[[], list[Tensor]]  # one update; returns the excesses that it began from


def task(seed: int) -> tuple[nn.Module, Tensor]:
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
    return net, torch.tanh(3 * POINTS) / 2 + POINTS / 6 + 0.08 * (2 * torch.rand_like(POINTS) - 1)


def excesses(net: nn.Module, data: Tensor) -> list[Tensor]:
    """Positive where the network leaves the error bars, falls, or leaves [-1, 1]."""
    curve = net(GRID)
    return [(net(POINTS) - data).abs() - BAND, -curve.diff(dim=0), curve.abs() - 1]


def hold(values: list[Tensor]) -> bool:
    return all(value.detach().relu().norm() <= TOL for value in values)


def with_torchsfp(seed: int, limit: float, solver: sfp.Solver | None) -> float:
    net, data = task(seed)
    began = time.perf_counter()
    constraints = [
        sfp.Constraint(sfp.Box(data - BAND, data + BAND), lambda net: net(POINTS)),
        sfp.Constraint(sfp.NonNegative(), lambda net: net(GRID).diff(dim=0)),
        sfp.Constraint(sfp.Box(-1, 1), lambda net: net(GRID)),
    ]
    result = sfp.solve(sfp.Problem(constraints), net, solver, time_limit=limit, progress=False)
    net.load_state_dict(result.x)
    seconds = time.perf_counter() - began
    return seconds if hold(excesses(net, data)) else math.inf


def by_steps(seed: int, limit: float, method: Callable[..., Step], **settings: float) -> float:
    """The check reuses each step's own forward pass, and so costs a peer little."""
    step = method(*task(seed), **settings)
    began = time.perf_counter()
    while (seconds := time.perf_counter() - began) < limit:
        if hold(step()):
            return seconds
    return math.inf


def adam(net: nn.Module, data: Tensor, rate: float, power: int, margin: float) -> Step:
    """`margin` tightens the error bars and the range, so that the penalty need not reach zero."""
    optimizer = torch.optim.Adam(net.parameters(), rate)

    def step() -> list[Tensor]:
        values = excesses(net, data)
        optimizer.zero_grad()
        pairs = zip(values, (margin, 0, margin), strict=True)
        sum(((value + shift).relu() ** power).sum() for value, shift in pairs).backward()
        optimizer.step()
        return values

    return step


def lagrangian(net: nn.Module, data: Tensor, rate: float, dual_rate: float, penalty: float) -> Step:
    """Cooper's Lagrangian, which a `penalty` augments, with Adam for the weights."""
    import cooper

    values = excesses(net, data)
    options = {"formulation_type": cooper.formulations.Lagrangian}
    if penalty:
        coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(penalty))
        kind = cooper.formulations.AugmentedLagrangian
        options = {"formulation_type": kind, "penalty_coefficient": coefficient}

    class Fit(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            multiplier = cooper.multipliers.DenseMultiplier(sum(map(len, values)))
            self.rows = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY, multiplier=multiplier, **options
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            values[:] = excesses(net, data)
            state = cooper.ConstraintState(violation=torch.cat(values).flatten())
            return cooper.CMPState(observed_constraints={self.rows: state})

    fit = Fit()
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=fit,
        primal_optimizers=torch.optim.Adam(net.parameters(), rate),
        dual_optimizers=torch.optim.SGD(fit.dual_parameters(), dual_rate, maximize=True),
    )

    def step() -> list[Tensor]:
        optimizer.roll()
        return values

    return step


def training(experiment: Experiment) -> None:
    seeds, limit = (range(1), 1.0) if experiment.quick else (range(5), 5.0)

    def best(method: Callable[..., Step], **grid: tuple[float, ...]) -> tuple[str, list[float]]:
        """The settings with the least median. Those that cannot beat it are cut short."""
        found, least = None, math.inf
        for values in itertools.product(*grid.values()):
            settings = dict(zip(grid, values, strict=True))
            run = functools.partial(by_steps, method=method, **settings)
            median = statistics.median(run(seed, min(limit, least)) for seed in seeds)
            if found is None or median < least:
                found, least = run, median
        assert found is not None
        text = ", ".join(f"{name} {found.keywords[name]:g}" for name in grid)
        return text, [found(seed, limit) for seed in seeds]

    def row(name: str, settings: str, seconds: list[float]) -> list[object]:
        reached = f"{sum(map(math.isfinite, seconds))} of {len(seconds)}"
        return [name, settings, reached, statistics.median(seconds), max(seconds)]

    rows = []
    for settings, solver in (("default", None), ("`LBFGS()`", sfp.LBFGS())):
        with_torchsfp(0, limit, solver)  # to warm up, as the search does for the peers
        rows.append(row("torchsfp", settings, [with_torchsfp(s, limit, solver) for s in seeds]))
    rates = RATES[2:3] if experiment.quick else RATES
    rows.append(row("Adam, squared penalty", *best(adam, rate=rates, power=(2,), margin=(0,))))
    if not experiment.quick:
        tuned = best(adam, rate=rates, power=(2, 1), margin=(0.01, 0.003, 0))
        rows.append(row("Adam, tuned penalty", *tuned))
        tuned = best(lagrangian, rate=rates, dual_rate=(0.01, 0.1, 1), penalty=(10.0, 1.0, 0))
        rows.append(row("Cooper", *tuned))
    title = f"Until a network's 424 output constraints hold to {TOL:g}, within {limit:g} s"
    experiment.table(title, ["method", "settings", "reached", "median s", "slowest s"], rows)
