"""Bonacker, Gibali and Küfer, section 4: subgradient projections with perturbations."""

import numpy as np
import torch
from bonacker_planning import RELAXATION, planning
from experiment import Experiment, main
from matplotlib.figure import Figure

import torchsfp as sfp

CONTROLS = ("simultaneous", "cyclic")
PAPER_TABLES = {"simultaneous": [449, 58, 17, 4, 4], "cyclic": [20, 34, 26, 9, 4]}


def pyramid(order: tuple[int, ...] = (0, 1, 2, 3)) -> sfp.Problem:
    """The system (4.2). With a constraint for each row, `tol` bounds `max(Ax − b)`."""
    alpha, beta, height = np.radians(30), np.radians(5), 100
    reach = np.tan(beta) * height / np.array([np.cos(alpha), np.sin(alpha)])
    rows = np.array([[-1, -1, -1], [1, -1, -1], [1, 1, -1], [-1, 1, -1]]) / [*reach, height]
    return sfp.Problem([sfp.Constraint(sfp.Box(upper=-1.0), rows[[k]]) for k in order])


def linear(experiment: Experiment) -> None:
    """Tables 1 to 3 and Figure 3."""

    def run(problem: sfp.Problem, *settings: object) -> sfp.Result:
        result = sfp.solve(problem, [15.0, 0, 0], sfp.SubgradientProjection(*settings), tol=1e-10)
        if result.status != "feasible":
            raise RuntimeError(result.message)
        return result

    def five_runs(problem: sfp.Problem, control: str, inner: bool = False) -> list[sfp.Result]:
        balls = [sfp.HeavyBall(step, inner=inner) for step in (8, 80, 800)]
        perturbations = [None, *balls, sfp.SurrogateConstraint(inner=inner)]
        return [run(problem, control, RELAXATION, each) for each in perturbations]

    names = ["plain", "heavy ball 8", "heavy ball 80", "heavy ball 800", "surrogate"]
    runs = {control: five_runs(pyramid(), control) for control in CONTROLS}
    rows = []
    for control in CONTROLS:
        rows += [
            [f"{control}, paper", *PAPER_TABLES[control]],
            [f"{control}, outer", *(r.iterations for r in runs[control])],
            [f"{control}, inner", *(r.iterations for r in five_runs(pyramid(), control, True))],
        ]
    runs["cyclic, eight rows"] = five_runs(pyramid((0, 2, 0, 2, 1, 3, 1, 3)), "cyclic")
    rows.append(["cyclic, eight rows, outer", *(r.iterations for r in runs["cyclic, eight rows"])])
    experiment.table(f"Iterations with relaxation {RELAXATION}", ["Control", *names], rows)
    unrelaxed = run(pyramid(), "cyclic", 1.0).iterations
    experiment.table("Cyclic control with relaxation 1", ["Paper", "Here"], [[1917, unrelaxed]])

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (title, results) in zip(figure.subplots(1, 3), runs.items(), strict=True):
        for name, result in zip(names, results, strict=True):
            axes.plot(result.history["violation"], ".-", markersize=3, label=name)
        axes.set_yscale("symlog", linthresh=1e-2, linscale=0.3)
        axes.set(title=title, xlabel="iteration", ylabel="max(Ax − b, 0)", xlim=(0, 60))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    experiment.save(figure, "violations")


def convex(experiment: Experiment) -> None:
    """`minimize` against CVXPY, on a linear, a quadratic and a nonsmooth objective."""
    import cvxpy

    random = np.random.default_rng(0)
    matrix, inside, far = (
        random.normal(size=(12, 5)),
        random.uniform(1, 2, 5),
        random.normal(size=5),
    )
    lower, upper = matrix @ inside - 1, matrix @ inside + 1
    problem = sfp.Problem(sfp.Constraint(sfp.Box(lower, upper), matrix), sfp.NonNegative())
    v, point = cvxpy.Variable(5, nonneg=True), torch.from_numpy(far)
    objectives = {
        "linear": (lambda x: point @ x, far @ v),
        "quadratic": (lambda x: ((x - point) ** 2).sum(), cvxpy.sum_squares(v - far)),
        "largest entry": (torch.amax, cvxpy.max(v)),
    }
    solvers = {
        "LBFGS": sfp.LBFGS(),
        "string averaging": sfp.StringAveraging(relaxation=RELAXATION),
        **{control: sfp.SubgradientProjection(control, RELAXATION) for control in CONTROLS},
    }
    decrement, rows = 0.1 if experiment.quick else 1e-3, []
    for name, (objective, expression) in objectives.items():
        within = [matrix @ v >= lower, matrix @ v <= upper]
        least = cvxpy.Problem(cvxpy.Minimize(expression), within).solve(solver="CLARABEL")
        max_iter = 15 if experiment.quick else 1000
        settings = {"method": "level-set", "decrement": decrement, "max_iter": max_iter}
        found = [sfp.minimize(objective, problem, inside, s, **settings) for s in solvers.values()]
        rows.append([name, f"{least:.5f}", *(f"{r.objective - least:.1e}" for r in found)])
    title = f"Excess over the optimum, with a decrement of {decrement}"
    experiment.table(title, ["Objective", "CVXPY", *solvers], rows)


if __name__ == "__main__":
    main("bonacker", __doc__, [linear, planning, convex])
