"""The experiments of Aragón-Artacho, Censor, Gibali and Torregrosa-Belén (2023)."""

import itertools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from experiment import Experiment, main
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

import torchsfp as sfp

COLOURS = ["tab:blue", "tab:orange", "tab:green", "tab:red"]


def squared_norm(x: Tensor) -> Tensor:
    return (x * x).sum()


def iterates(problem: sfp.Problem, x0: Any, solver: sfp.Solver, count: int) -> np.ndarray:
    """The start and up to `count` iterates; fewer if they come to rest."""
    path: list[Tensor] = []
    sfp.solve(problem, x0, solver, tol=0, max_iter=count, callbacks=[lambda r: path.append(r.x)])
    return torch.stack(path).numpy()


def point(x: Any) -> str:
    return f"({x[0]:.4f}, {x[1]:.4f})"


def draw_paths(
    axes: Axes, sets: list[sfp.Set], paths: dict[str, np.ndarray], window: tuple[float, ...]
) -> None:
    """Paths over their sets, which are darker where they overlap. A ring marks each path's end."""
    xs, ys = np.linspace(*window[:2], 400), np.linspace(*window[2:], 400)
    grid = torch.from_numpy(np.stack(np.meshgrid(xs, ys), -1))
    outside = sum((region.project(grid) != grid).any(-1).int() for region in sets)
    axes.imshow(-outside, extent=window, origin="lower", cmap="Greys", vmin=-2, vmax=4)
    for rank, (name, path) in enumerate(paths.items()):
        axes.plot(*path.T, ".-", color=COLOURS[rank], label=name, linewidth=1, markersize=4)
        axes.plot(*path[-1], "o", color=COLOURS[rank], fillstyle="none", markersize=8 + 2 * rank)
    axes.set(xlim=window[:2], ylim=window[2:])


def half_spaces(experiment: Experiment) -> None:
    """Section 2.1: whether superiorization helps depends on the start."""
    sets: list[sfp.Set] = [sfp.Halfspace([-1.0, -1.0], -1.0), sfp.Halfspace([1.0, -1.0], 0.0)]
    problem = sfp.Problem(map(sfp.Constraint, sets))
    plain = sfp.StringAveraging()
    solvers = {"plain": plain, "superiorized": sfp.Superiorized(plain, squared_norm, 0.5, 0.5)}
    figure, rows = Figure((8, 3.2), layout="constrained"), []
    for axes, start in zip(figure.subplots(1, 2), [(0.3, 0.0), (1.1, 0.0)], strict=True):
        paths = {name: iterates(problem, start, solver, 50) for name, solver in solvers.items()}
        rows += [(start, name, point(path[1]), point(path[-1])) for name, path in paths.items()]
        draw_paths(axes, sets, paths, (0.0, 1.2, -0.05, 0.8))
        axes.set(title=f"From {start}", xlabel="$x_1$", ylabel="$x_2$")
        axes.legend(loc="upper left")
    experiment.save(figure, "half-spaces")
    title = "Section 2.1: the point of least norm is (0.5, 0.5)"
    experiment.table(title, ["start", "method", "first iterate", "last iterate"], rows)


def balls(experiment: Experiment) -> None:
    """Section 5.1: a small kernel gives up early, a large one converges slowly."""
    # Both circles pass through (2, 1), the point of least norm in their intersection.
    sets: list[sfp.Set] = [sfp.Ball([4.0, 1.0], 2.0), sfp.Ball([2.0, 3.0], 2.0)]
    problem, best = sfp.Problem(map(sfp.Constraint, sets)), np.array([2.0, 1.0])
    plain = sfp.StringAveraging()
    solvers = {
        "plain": plain,
        "α = 0.6": sfp.Superiorized(plain, squared_norm, 0.6),
        "α = 0.999": sfp.Superiorized(plain, squared_norm, 0.999),
        "α = 0.6, restarts": sfp.Superiorized(plain, squared_norm, 0.6, restart_every=50),
    }
    paths = {name: iterates(problem, [4.5, 4.5], solver, 500) for name, solver in solvers.items()}
    figure = Figure((8, 3.4), layout="constrained")
    plane, errors = figure.subplots(1, 2)
    draw_paths(plane, sets, paths, (1.0, 5.0, 0.5, 4.8))
    plane.set(xlabel="$x_1$", ylabel="$x_2$")
    rows = []
    for name, path in paths.items():
        distances = np.linalg.norm(path - best, axis=1)
        errors.semilogy(np.pad(distances, (0, 501 - len(path)), "edge"), label=name)
        violation = sfp.solve(problem, path[-1], max_iter=0).violation
        rows.append((name, np.linalg.norm(path[-1]), violation, distances[-1]))
    errors.set(xlabel="iteration", ylabel="distance to the solution")
    errors.legend()
    experiment.save(figure, "balls")
    title = f"Section 5.1: two balls after 500 iterations; the least norm is {np.hypot(*best):.4g}"
    experiment.table(title, ["method", "norm", "violation", "distance to the solution"], rows)


# For each kernel, the paper's percentages in the order of `COMPARISONS`.
TABLE_1 = {
    0.5: (1.29, 56.17, 0.08, 57.2, 0.01, 16.9),
    0.6: (0.73, 56.63, 0.02, 57.26, 0.001, 10.78),
    0.7: (0.32, 56.96, 0.002, 57.28, 0, 6.1),
    0.8: (0.10, 57.17, 0, 57.29, 0, 2.86),
    0.9: (0.01, 57.27, 0, 57.3, 0, 0.68),
}
COMPARISONS = [
    order
    for pair in itertools.combinations(["AP", "Sup.", "Res."], 2)
    for order in (pair, pair[::-1])
]


def random_pairs(count: int, random: np.random.Generator) -> tuple[sfp.Problem, np.ndarray]:
    """A batch of problems with two half-planes each, and a start outside each intersection."""
    normals = random.uniform(-1, 1, (2, count, 2))
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    offsets = random.uniform(-1, 0, (2, count))
    starts, redraw = np.empty((count, 2)), np.ones(count, bool)
    while redraw.any():
        starts[redraw] = random.uniform(-1, 1, (redraw.sum(), 2))
        redraw = ((normals * starts).sum(-1) <= offsets).all(0)
    return sfp.Problem(map(sfp.Constraint, map(sfp.Halfspace, normals, offsets))), starts


def count_wins(problem: sfp.Problem, starts: np.ndarray, max_iter: int) -> np.ndarray:
    """By kernel and comparison: the wins, and those of them where both results are feasible."""

    def outcome(solver: sfp.Solver) -> tuple[Tensor, Tensor]:
        result = sfp.solve(
            problem, starts, solver, tol=1e-4, max_iter=max_iter, history=False, progress=False
        )
        return result.x.norm(dim=-1), result.violation <= 1e-4

    plain, norms, feasible, counts = sfp.StringAveraging(), {}, {}, []
    norms["AP"], feasible["AP"] = outcome(plain)
    for kernel in TABLE_1:
        for name, interval in (("Sup.", None), ("Res.", 20)):
            # The norm takes the same steps as its square.
            solver = sfp.Superiorized(
                plain, torch.linalg.vector_norm, kernel, restart_every=interval, objective_rtol=1e-5
            )
            norms[name], feasible[name] = outcome(solver)
        wins = torch.stack([norms[a] < norms[b] - 1e-3 for a, b in COMPARISONS])
        both = torch.stack([feasible[a] & feasible[b] for a, b in COMPARISONS])
        counts.append(torch.stack([wins.sum(-1), (wins & both).sum(-1)]))
    return torch.stack(counts, 1).numpy()


def table_1(experiment: Experiment) -> None:
    """Section 5.1: how often each method ends at a lower norm than another."""
    count, chunk, max_iter = (500, 500, 40) if experiment.quick else (1_000_000, 250_000, 3000)
    random, began = np.random.default_rng(0), time.perf_counter()
    chunks = tqdm(range(count // chunk), "Table 1", disable=None)
    wins = np.sum([count_wins(*random_pairs(chunk, random), max_iter) for _ in chunks], 0)
    print(f"\nTable 1 took {time.perf_counter() - began:.0f} s")
    paper = np.array(list(TABLE_1.values()))
    for which, ours in zip(["all results", "feasible results"], 100 * wins / count, strict=True):
        rows = [
            (kernel, *map("{:.2f} ({:g})".format, ours[k], paper[k]))
            for k, kernel in enumerate(TABLE_1)
        ]
        title = (
            f"Table 1, {which}: percent of {count:,} pairs, and the paper's in brackets. "
            f"The largest gap is {np.abs(ours - paper).max():.2f} points."
        )
        experiment.table(title, ["α", *(f"{a} < {b}" for a, b in COMPARISONS)], rows)


def split_minimization(experiment: Experiment) -> None:
    """Section 5.2: one objective on x, and one on each entry of its image."""
    rotation = np.array([[0.0, -1.0], [1.0, 0.0]])
    on_x = [([1.0, 1.0], 10.0), ([-13.0, 3.0], -26.0), ([0.0, -1.0], -1.0)]
    on_y = [([-1.0, 1.0], 10.0), ([-3.0, -13.0], -26.0), ([1.0, 0.0], -1.0)]
    c, q = ([sfp.Halfspace(*side) for side in sides] for sides in (on_x, on_y))
    problem = sfp.Problem([*(sfp.Constraint(s, rotation) for s in q), *map(sfp.Constraint, c)])
    objectives = [lambda x: x[1], *(sfp.Subvector(torch.neg, [b], of=0) for b in (0, 1))]
    plain = sfp.ProductSpace()
    solvers = {"plain": plain, "superiorized": sfp.Superiorized(plain, objectives, 0.9)}
    paths = {name: iterates(problem, [8.0, 7.0], solver, 50) for name, solver in solvers.items()}
    figure = Figure((8, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_paths(left, c, paths, (1.0, 10.0, 0.0, 9.0))
    draw_paths(right, q, {n: p @ rotation.T for n, p in paths.items()}, (-9.0, 0.0, 1.0, 10.0))
    left.set(xlabel="$x_1$", ylabel="$x_2$")
    right.set(xlabel="$y_1$", ylabel="$y_2$")
    left.legend(loc="upper left")
    experiment.save(figure, "split-minimization")
    rows = [(f"{name}, 50 iterations", point(path[-1])) for name, path in paths.items()]
    to_the_end = sfp.solve(problem, [8.0, 7.0], solvers["superiorized"], tol=1e-5)
    rows.append((f"superiorized, {to_the_end.iterations} iterations", point(to_the_end.x)))
    experiment.table("Section 5.2: the solution is (9, 1)", ["method", "x"], rows)


@dataclass
class Phantom:
    problem: sfp.Problem
    matrix: Tensor
    tumours: list[np.ndarray]
    start: np.ndarray


def random_phantom(side: int, beamlets: int) -> Phantom:
    """The data of section 5.3.3, with two ellipses for tumours."""
    random = np.random.default_rng(0)
    row, column = (np.indices((side, side)) + 0.5) / side
    tumours = [
        np.hypot((row - 0.3) / 0.14, (column - 0.33) / 0.18) <= 1,
        np.hypot((row - 0.66) / 0.2, (column - 0.66) / 0.16) <= 1,
    ]
    first, second = (tumour.ravel() for tumour in tumours)
    dose = np.where(first | second, random.uniform(10, 40, side**2), random.uniform(0, 15, side**2))
    v = torch.from_numpy(random.uniform(0, 1, (beamlets, side**2)))
    matrix, weights = torch.linalg.solve(v.T @ v, v.T).contiguous(), v.numpy() @ dose
    slack = 1 - random.uniform(0, 1, 7)
    lower, upper = np.zeros(side**2), np.full(side**2, dose[~(first | second)].max() + 5 * slack[0])
    for tumour, (below, above) in zip((first, second), slack[1:5].reshape(2, 2), strict=True):
        lower[tumour], upper[tumour] = (
            dose[tumour].min() - 5 * below,
            dose[tumour].max() + 5 * above,
        )
    least, most = (slack[5] + 1) / 2 * weights.min(), (1 + slack[6] / 2) * weights.max()
    constraints = [
        sfp.Constraint(sfp.Box(least, most), name="intensity"),
        sfp.Constraint(sfp.Box(lower, upper), matrix, name="dose"),
    ]
    return Phantom(sfp.Problem(constraints), matrix, tumours, random.uniform(least, most, beamlets))


def trace_to_proximity(
    experiment: Experiment, phantom: Phantom, name: str, solver: sfp.Solver
) -> tuple[np.ndarray, np.ndarray]:
    """Each iterate's proximity (39) and tumour TVs, down to 0.01, and the last dose."""
    side = len(phantom.tumours[0])
    inside = torch.from_numpy(np.logical_or(*phantom.tumours).ravel())
    variations = [sfp.TotalVariation((side, side), tumour) for tumour in phantom.tumours]
    tumour_rows, dose = phantom.matrix[inside], torch.zeros(side**2, dtype=torch.float64)
    trace = []

    def near_enough(run: sfp.Run) -> bool:
        proximity = run.scalars["violation/intensity"] + run.scalars["violation/dose"]
        dose[inside] = tumour_rows @ run.x
        trace.append([proximity, *(float(variation(dose)) for variation in variations)])
        if proximity < 0.01:
            dose[:] = phantom.matrix @ run.x
        return proximity < 0.01

    log_dir = experiment.log_dir(name)
    result = sfp.solve(
        phantom.problem, phantom.start, solver, max_iter=50_000, callbacks=[near_enough],
        log_dir=log_dir,
    )  # fmt: skip
    if trace[-1][0] >= 0.01:
        raise RuntimeError(f"{name} did not reach a proximity of 0.01: {result}")
    return np.array(trace), dose.reshape(side, side).numpy()


def imrt(experiment: Experiment) -> None:
    """Section 5.3: the total variation of the dose in two tumours."""
    side, beamlets = (8, 72) if experiment.quick else (50, 2840)
    phantom = random_phantom(side, beamlets)
    objectives = [
        sfp.Subvector(sfp.TotalVariation((side, side), tumour), of="dose")
        for tumour in phantom.tumours
    ]
    plain = sfp.ProductSpace()
    slow, fast = (0.95, 0.8) if experiment.quick else (0.999, 0.99)
    solvers = {
        "plain": plain,
        "superiorized": sfp.Superiorized(plain, objectives, slow, 1e5, 5),
        "restarts": sfp.Superiorized(plain, objectives, fast, 100, 5, restart_every=20),
    }
    traces, doses = {}, {}
    for name, solver in solvers.items():
        traces[name], doses[name] = trace_to_proximity(experiment, phantom, name, solver)
    rows = [
        (name, len(trace) - 1, *trace[-1], *(trace[-1, 1:] / traces["plain"][-1, 1:]))
        for name, trace in traces.items()
    ]
    header = ["method", "iterations", "proximity", "TV 1", "TV 2", "TV 1 / plain", "TV 2 / plain"]
    experiment.table(f"Section 5.3: {side**2} pixels and {beamlets} beamlets", header, rows)
    experiment.save(heat_maps(doses), "doses")
    experiment.save(proximity_target_curves(traces), "curves")


def heat_maps(doses: dict[str, np.ndarray]) -> Figure:
    figure = Figure((8, 2.7), layout="constrained")
    panels, hottest = figure.subplots(1, len(doses)), max(dose.max() for dose in doses.values())
    for axes, (name, dose) in zip(panels, doses.items(), strict=True):
        image = axes.imshow(dose, cmap="inferno", vmin=0, vmax=hottest, interpolation="nearest")
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels, label="dose")
    return figure


def proximity_target_curves(traces: dict[str, np.ndarray]) -> Figure:
    figure = Figure((8, 3), layout="constrained")
    for tumour, axes in enumerate(figure.subplots(1, 2, sharey=True), 1):
        for name, trace in traces.items():
            axes.loglog(trace[:, 0], trace[:, tumour], label=name, linewidth=1)
        axes.set(title=f"Tumour {tumour}", xlabel="proximity (iterations run right to left)")
    figure.axes[0].set(ylabel="total variation")
    figure.axes[0].legend()
    return figure


if __name__ == "__main__":
    main("aragon-artacho", __doc__, [half_spaces, balls, table_1, split_minimization, imrt])
