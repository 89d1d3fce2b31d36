"""Regenerate the results of Xu et al., An MM Algorithm for Split Feasibility Problems."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from experiment import Experiment, main
from matplotlib.figure import Figure
from torch import Tensor
from xu_planning import imrt

import torchsfp as sfp
from torchsfp.applications import quadratic_program, regression, sparse_regression

TOY_STARTS = [(0, 0), (-2, -2), (2, -1), (-2, 2), (2.5, 1.5), (0, 3)]


def toy_map(x: Tensor) -> Tensor:
    return torch.stack([x[0], x[1] + x[0] ** 2, 3 + x[0] * x[1]])


def toy_problem(function: Callable[[Tensor], Tensor]) -> sfp.Problem:
    return sfp.Problem(
        [
            sfp.Constraint(sfp.Ball([0, 0], 1.0), weight=0.5, name="C"),
            sfp.Constraint(sfp.Ball([0, 1.8, 3], 1.0), function, weight=0.5, name="Q"),
        ]
    )


def toy(experiment: Experiment) -> None:
    """Figures 1 and 2: plain and accelerated MM from six starts."""
    solvers = {"MM": sfp.MM(), "two secants": sfp.Accelerated(sfp.MM(), secants=2)}
    starts = TOY_STARTS[:2] if experiment.quick else TOY_STARTS
    side = torch.linspace(-3.2, 3.2, 200, dtype=torch.float64)
    grid = torch.cartesian_prod(side, side)
    height = toy_problem(toy_map)(grid).reshape(len(side), -1).T.numpy()
    figure = Figure(figsize=(7.5, 3.9), layout="constrained")
    cells: list[list[Any]] = [[] for _ in starts]
    for axes, (name, solver) in zip(
        figure.subplots(1, 2, sharey=True), solvers.items(), strict=True
    ):
        axes.contour(side, side, height, np.logspace(-2, 1.5, 8), colors="0.8", linewidths=0.7)
        axes.contourf(side, side, height, [-1, 1e-12], colors="black")
        for k, start in enumerate(starts):
            result, path, evaluations = trace_toy(start, solver, experiment, f"{name}-{k}")
            axes.plot(*path.T, ".-", linewidth=1, markersize=4)
            axes.annotate(str(evaluations), start, xytext=(5, -2), textcoords="offset points")
            cells[k] += [result.status, evaluations]
        axes.set(title=name, xlabel="$x_1$", aspect="equal")
    figure.supylabel("$x_2$")
    figure.suptitle("Map evaluations from each start to the feasible set (black)")
    experiment.save(figure, "toy")
    experiment.table(
        "Toy problem: map evaluations to a violation of 1e-8",
        ["start", "MM", "evaluations", "two secants", "evaluations", "ratio"],
        [[start, *row, row[3] / row[1]] for start, row in zip(starts, cells, strict=True)],
    )


def trace_toy(
    start: tuple[int, int], solver: sfp.Solver, experiment: Experiment, name: str
) -> tuple[sfp.Result, np.ndarray, int]:
    """The result, the iterates and the number of calls of the map."""
    calls, path = [], []

    def counted(x: Tensor) -> Tensor:
        calls.append(None)
        return toy_map(x)

    options = {"callbacks": [lambda run: path.append(run.x)], "log_dir": experiment.log_dir(name)}
    result = sfp.solve(toy_problem(counted), start, solver, **options)
    return result, torch.stack(path).numpy(), len(calls)


def sparse_trial(seed: int, quick: bool) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    """A random generator, a design and a support."""
    rows, columns, k = (40, 120, 3) if quick else (300, 3000, 12)
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((rows, columns)), rng.choice(columns, k, replace=False)


def best_lasso(design: np.ndarray, response: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The point of scikit-learn's LASSO path nearest the truth: no cross-validation does better."""
    from sklearn.linear_model import lasso_path

    largest = np.abs(design.T @ response).max() / len(design)
    path = lasso_path(design, response, alphas=largest * np.logspace(0, -3, 30))[1].T
    return path[np.linalg.norm(path - signal, axis=1).argmin()]


def noiseless(experiment: Experiment) -> None:
    """Figure 3: exact recovery of a sparse signal."""
    trials = 2 if experiment.quick else 50
    errors: dict[str, list[float]] = {}
    for trial in range(trials):
        rng, design, support = sparse_trial(trial, experiment.quick)
        signal = np.zeros(design.shape[1])
        signal[support] = rng.normal(0, 5**0.5, len(support))
        response, k = design @ signal, len(support)
        log_dir = experiment.log_dir("stages") if trial == 0 else None
        # The paper's form: a penalty, here with the weight of a column's squared length.
        penalty = sfp.Constraint(sfp.Sparsity(k), weight=len(design))
        estimates = {
            "sparse_regression": sparse_regression(design, response, k, log_dir=log_dir).x.numpy(),
            "Sparsity(k) as a penalty": regression(design, response, constraints=penalty).x.numpy(),
            "LASSO": best_lasso(design, response, signal),
        }
        for name, estimate in estimates.items():
            errors.setdefault(name, []).append(np.abs(estimate - signal).max())
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "trial", "ylabel": "largest error of an entry"})
    for name, values in errors.items():
        axes.semilogy(values, ".", label=name)
    figure.legend(loc="outside upper center", ncols=3)
    experiment.save(figure, "noiseless")
    experiment.table(
        f"Noiseless recovery, {trials} trials: the largest error of an entry",
        ["method", "trials within 1e-6", "median", "worst"],
        [[n, sum(e <= 1e-6 for e in v), np.median(v), max(v)] for n, v in errors.items()],
    )


def noisy(experiment: Experiment) -> None:
    """Figure 4: the squared error on the true support, against the noise."""
    trials, sigmas = (1, np.arange(3.0)) if experiment.quick else (50, np.linspace(0, 2, 21))
    names = ["sparse_regression", "LASSO", "least squares on the true support"]
    errors = np.zeros((len(names), len(sigmas)))
    for trial in range(trials):
        rng, design, support = sparse_trial(1000 + trial, experiment.quick)
        signal = np.zeros(design.shape[1])
        signal[support] = rng.choice([-5.0, 5.0], len(support))
        noise = sigmas[:, None] * rng.standard_normal((len(sigmas), len(design)))
        responses = design @ signal + noise
        log_dir = experiment.log_dir("all-noise-levels") if trial == 0 else None
        estimates = [
            sparse_regression(design, responses, len(support), log_dir=log_dir).x.numpy()[
                :, support
            ],
            np.stack([best_lasso(design, y, signal)[support] for y in responses]),
            np.linalg.lstsq(design[:, support], responses.T, rcond=None)[0].T,
        ]
        errors += ((np.stack(estimates) - signal[support]) ** 2).sum(-1) / trials
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, curve, style in zip(names, errors, ["o", "s", "k-"], strict=True):
        axes.plot(sigmas, curve, style, markersize=4, linewidth=0.8, label=name)
    axes.set(xlabel="standard deviation of the noise", ylabel="squared error on the support")
    axes.legend()
    experiment.save(figure, "noisy")
    experiment.table(
        f"Noisy recovery: squared error on the true support, mean of {trials} trials",
        ["sigma", *names],
        zip(sigmas, *errors, strict=True),
    )


def plot_convergence(experiment: Experiment, name: str, label: str, curves: dict[str, Any]) -> None:
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "iteration", "ylabel": label})
    for title, curve in curves.items():
        axes.semilogy(np.maximum(curve, 1e-16), ".-", label=title)
    axes.legend()
    experiment.save(figure, name)


def glm(experiment: Experiment) -> None:
    """Section 5: unconstrained fits beside those of statsmodels."""
    import statsmodels.api as sm

    families = {
        "gaussian": (sm.families.Gaussian(), lambda rng, mean: rng.normal(mean)),
        "poisson": (sm.families.Poisson(), lambda rng, mean: rng.poisson(mean)),
        "logistic": (sm.families.Binomial(), lambda rng, mean: rng.binomial(1, mean)),
        "gamma": (sm.families.Gamma(sm.families.links.Log()), lambda rng, m: rng.gamma(3, m / 3)),
    }
    trials, rows, curves = 1 if experiment.quick else 10, [], {}
    for name, (family, draw) in families.items():
        gaps = []
        for trial in range(trials):
            rng = np.random.default_rng(trial)
            design = sm.add_constant(rng.standard_normal((1000, 19)))
            response = draw(rng, family.link.inverse(design @ rng.normal(0, 0.25, 20)))
            expected = sm.GLM(response, design, family).fit(tol=1e-13).params
            path: list[np.ndarray] = []
            result = regression(
                design,
                response,
                name,
                callbacks=[lambda run, path=path: path.append(run.x.numpy())],
                log_dir=experiment.log_dir(name) if trial == 0 else None,
            )
            gaps.append(np.abs(result.x.numpy() - expected).max())
            curves.setdefault(name, np.abs(np.stack(path) - expected).max(-1))
        rows.append([name, max(gaps)])
    plot_convergence(experiment, "glm", "largest difference from statsmodels", curves)
    experiment.table(
        f"Generalised linear models, 1000 x 20, {trials} trials each",
        ["family", "largest difference from statsmodels"],
        rows,
    )


def random_program(kind: str, seed: int, size: int) -> tuple[np.ndarray, ...]:
    """`B`, `c`, `A` and `b` of: minimise `½ xᵀ B x + c · x` where `A x ≥ b`, which has `x ≥ 0`."""
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((size, size // 2 if kind == "semidefinite" else size))
    matrix = rng.standard_normal((size, size))
    matrix[0] = -1  # a bound on the sum keeps the feasible set bounded
    bound = matrix @ rng.random(size) - rng.random(size)
    if kind == "infeasible":
        bound[0] = size
    matrix, bound = np.vstack([matrix, np.eye(size)]), np.concatenate([bound, np.zeros(size)])
    return root @ root.T, 5 * rng.standard_normal(size), matrix, bound


def qp(experiment: Experiment) -> None:
    """Section 5.1: quadratic programs beside CVXPY's solutions."""
    import cvxpy

    trials, size = (1, 6) if experiment.quick else (10, 50)
    rows, curves = [], {}
    for kind in ("definite", "semidefinite", "infeasible"):
        gaps, verdicts = [], set()
        for trial in range(trials):
            quadratic, linear, matrix, bound = random_program(kind, trial, size)
            log_dir = experiment.log_dir(kind) if trial == 0 else None
            result = quadratic_program(quadratic, linear, matrix, bound, log_dir=log_dir)
            x, shortfall = cvxpy.Variable(size), cvxpy.Variable(len(bound))
            if kind == "infeasible":
                objective = cvxpy.sum_squares(shortfall / np.linalg.norm(matrix, axis=1))
                stated = [matrix @ x + shortfall >= bound]
            else:
                objective = cvxpy.quad_form(x, cvxpy.psd_wrap(quadratic)) / 2 + linear @ x
                stated = [matrix @ x >= bound]
            program = cvxpy.Problem(cvxpy.Minimize(objective), stated)
            program.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
            gaps.append(np.abs(result.x.numpy() - x.value).max())
            verdicts.add(f"{result.status}{', infeasible' * result.infeasible}")
            curves.setdefault(kind, result.history["violation"].numpy())
        rows.append([kind, "; ".join(sorted(verdicts)), max(gaps)])
    plot_convergence(experiment, "qp", "violation in the current stage", curves)
    experiment.table(
        f"Quadratic programs, {size} unknowns and {2 * size} inequalities, {trials} trials each",
        ["kind", "verdict", "largest difference from CVXPY"],
        rows,
    )


if __name__ == "__main__":
    main("xu", __doc__, [toy, noiseless, noisy, glm, qp, imrt])
