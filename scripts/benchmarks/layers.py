"""`Layer`, forward and backward, beside other optimisation layers and beside IPOPT in a loop.

The dense family is that of DC3 (Donti, Rolnick and Kolter, 2021): the least `y Q y / 2 + p y`, or
`+ p sin y`, where `A y = b` and `G y ≤ h`. Each item has its own `b`; `b` and `p` get gradients.
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from experiment import Experiment
from torch import Tensor

import torchsfp as sfp
from benchmarks import nonlinear_families
from benchmarks.measuring import in_new_process, in_turns, peer, timed
from benchmarks.nonlinear_programs import TORCH
from benchmarks.suites import suite


class DC3(NamedTuple):
    diagonal: Tensor
    p: Tensor
    A: Tensor
    b: Tensor
    G: Tensor
    h: Tensor


def dc3(count: int) -> DC3:
    """The paper's seed and order of draws. Its test set is the last 833 of 10,000 items."""
    random = np.random.RandomState(17)
    diagonal, p = random.random(100), random.random(100)
    A, b = random.normal(size=(50, 100)), random.uniform(-1, 1, (10_000, 50))[-count:]
    G = random.normal(size=(50, 100))
    f = DC3(*map(torch.tensor, (diagonal, p, A, b, G, abs(G @ np.linalg.pinv(A)).sum(1))))
    return f._replace(p=f.p.requires_grad_(), b=f.b.requires_grad_())


def with_torchsfp(
    f: DC3, bend: Callable[[Tensor], Tensor] = torch.positive
) -> Callable[[], Tensor]:
    constraints = [
        sfp.Constraint(sfp.Point(0.0), lambda y, b: f.A @ y - b),
        sfp.Constraint(sfp.Box(upper=f.h), f.G),
    ]
    layer = sfp.Layer(
        lambda y: f.diagonal @ y.square() / 2 + f.p @ bend(y),
        sfp.Problem(constraints),
        torch.zeros_like(f.p),
        unsolved="raise",
    )
    return lambda: layer(f.b)


def with_moreau(f: DC3) -> Callable[[], Tensor]:
    import moreau.torch

    rows, count = torch.cat([f.A, f.G]).to_sparse_csr(), len(f.b)
    solver = moreau.torch.Solver(
        n=100, m=100, P_row_offsets=torch.arange(101), P_col_indices=torch.arange(100),
        A_row_offsets=rows.crow_indices(), A_col_indices=rows.col_indices(),
        cones=moreau.Cones(num_zero_cones=50, num_nonneg_cones=50),
        settings=moreau.Settings(batch_size=count),
    )  # fmt: skip

    def solutions() -> Tensor:
        right = torch.cat([f.b, f.h.repeat(count, 1)], 1)
        return solver.solve(f.diagonal, rows.values(), f.p.repeat(count, 1), right).x

    return solutions


def with_qpth(f: DC3) -> Callable[[], Tensor]:
    from qpth.qp import QPFunction

    layer, count = QPFunction(verbose=-1, eps=1e-9), len(f.b)
    return lambda: layer(f.diagonal.diag(), f.p.repeat(count, 1), f.G, f.h, f.A, f.b)


def with_cvxpylayers(f: DC3) -> Callable[[], Tensor]:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    y, p, b = cvxpy.Variable(100), cvxpy.Parameter(100), cvxpy.Parameter(50)
    cost = cvxpy.sum_squares(cvxpy.multiply(f.diagonal.sqrt().numpy(), y)) / 2 + p @ y
    rows = [f.A.numpy() @ y == b, f.G.numpy() @ y <= f.h.numpy()]
    layer = CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(cost), rows), [p, b], [y])
    return lambda: layer(f.p, f.b)[0]


TOOLS = {
    "torchsfp": with_torchsfp,
    "torchsfp, with the sine": functools.partial(with_torchsfp, bend=torch.sin),
    "Moreau": with_moreau,
    "qpth": with_qpth,
    "cvxpylayers": with_cvxpylayers,
}
_MOST_ITEMS = {"qpth": 833, "cvxpylayers": 833}  # beyond that they take many minutes


def both_passes(name: str, f: DC3) -> Callable[[], tuple[Tensor, ...]]:
    """The solutions, and the gradients of a fixed random loss. Building the layer is not timed."""
    solutions = TOOLS[name](f)
    weights = torch.from_numpy(np.random.default_rng(0).normal(size=(len(f.b), 100)))

    def passes() -> tuple[Tensor, ...]:
        y = solutions()
        return y.detach(), *torch.autograd.grad((weights * y).sum(), (f.b, f.p))

    return passes


def dense_layers(experiment: Experiment) -> None:
    rows = []
    for count in (8,) if experiment.quick else (1, 32, 833, 8330):
        f, names = dc3(count), [name for name in TOOLS if count <= _MOST_ITEMS.get(name, count)]
        quick, slow = names[: 2 if experiment.quick else 3], [] if experiment.quick else names[3:]
        repeats = 1 if experiment.quick or count > 1000 else 5
        found = in_turns([both_passes(name, f) for name in quick], repeats)
        found += [timed(both_passes(name, f), 3 if count < 100 else 1) for name in slow]
        unit, reference = found[0 if experiment.quick else 2]
        for name, (seconds, answers) in zip(names, found, strict=False):
            y, is_bent = answers[0], "sine" in name
            mean = (y.square() @ f.diagonal / 2 + (y.sin() if is_bent else y) @ f.p).mean()
            gaps = [
                float((a - r).norm() / r.norm()) for a, r in zip(answers, reference, strict=True)
            ]
            is_measured = count > 100 and name in quick
            peak = in_new_process("-m", __name__, name, str(count))[1] if is_measured else ""
            apart = ["", ""] if is_bent else [gaps[0], max(gaps[1:])]
            rows.append([count, name, seconds, seconds / unit, f"{mean:.4f}", *apart, peak])
    header = ["items", "tool", "seconds", "over Moreau's", "mean optimum"]
    header += ["solutions from Moreau's", "gradients", "peak GB"]
    experiment.table("DC3's programs, forward and backward", header, rows)


def sparse_layers(experiment: Experiment) -> None:
    count, families = 2 if experiment.quick else 64, {"pendulum": {}, "vehicle": {}}
    for path in [] if experiment.quick else suite(experiment, "pglib/case60_c.m.gz"):
        families["power"] = {"grid": str(path)}
    rows = [_sparse_row(name, count, own, experiment.quick) for name, own in families.items()]
    header = [
        "family",
        "unknowns",
        "optimal",
        "first call, s",
        "later calls, s",
        "gradient's error",
    ]
    header += ["IPOPT in a loop, s", "later calls over it", "as low as IPOPT's"]
    experiment.table(f"{count} sparse nonlinear programs, forward and backward", header, rows)


def _sparse_row(name: str, count: int, options: dict[str, str], quick: bool) -> list[object]:
    model, data = nonlinear_families.family(name, count, **options)
    (objective, rows), items = model.functions(TORCH), torch.tensor(data, requires_grad=True)
    problem = sfp.Problem(sfp.Constraint(sfp.Box(*model.limits), rows), sfp.Box(*model.bounds))
    weights, change = (
        torch.randn(count, n, generator=torch.manual_seed(0))
        for n in (len(model.start), data.shape[1])
    )
    if name == "power":  # parallel generators may share their reactive power in any way
        buses = data.shape[1] // 2
        generators = len(model.start) // 2 - buses
        weights[:, : 2 * buses] = weights[:, -generators:] = 0

    def gradient(layer: sfp.Layer) -> Tensor:
        return torch.autograd.grad((weights * layer(items)).sum(), items)[0]

    gradient(layer := sfp.Layer(objective, problem, model.start))  # loads the kernels
    first = timed(lambda: gradient(sfp.Layer(objective, problem, model.start)))[0]
    seconds, found = timed(lambda: gradient(layer), 1 if quick else 3)
    result, step = layer.result, 1e-4 * items.detach().std() * change
    with torch.no_grad():
        differences = (weights * (layer(items + step) - layer(items - step))).sum(1) / 2
    error = float(((found * step).sum(1) / differences - 1).abs().median())
    row = [name, len(model.start), int(result.optimal.sum()), first, seconds, error]
    if quick:
        return [*row, "", "", ""]
    theirs = peer("ipopt_in_a_loop", name=name, count=count, **options)
    is_low = result.objective.numpy() <= theirs["objective"] + 1e-5 * abs(theirs["objective"])
    return [*row, theirs["seconds"], seconds / theirs["seconds"], int(is_low.sum())]


if __name__ == "__main__":  # for the peak memory of one tool
    both_passes(sys.argv[1], dc3(int(sys.argv[2])))()
