"""Bonacker, Gibali and Küfer, section 4: subgradient projections with perturbations."""

import numpy as np
import torch
from experiment import Experiment, main
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchsfp as sfp
from torchsfp.radiotherapy import Case
from torchsfp.radiotherapy.dose_functions import EUD, Conformity, LowerTail, UpperTail

RELAXATION = 1.9
CONTROLS = ("simultaneous", "cyclic")
PAPER_TABLES = {"simultaneous": [449, 58, 17, 4, 4], "cyclic": [20, 34, 26, 9, 4]}
PLANNING_WINDOW = (1e-8, 0.034)
WIDE_WINDOW = (1e-8, 0.3)  # on TG-119 no two steps come within the paper's window
DECREMENT = 0.05
# A tail is a mean square, so this allows a root-mean-square excess of 0.01 Gy.
TAIL_TOL = 1e-4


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


class Planning(nn.Module):
    """Problem (4.3) on TG-119, where the core stands in for the myelon. Calling it gives `f`."""

    def __init__(self, case: Case) -> None:
        super().__init__()
        regions = ("OuterTarget", "Core", "BODY - OuterTarget - Core")
        target, core, tissue = (case.locate(case.region(region)) for region in regions)
        self.target, self.core = (
            sfp.Linear(case.influence[rows].toarray().astype(float)) for rows in (target, core)
        )
        # The tissue has most of the entries. Its EUD with p = 2 is a quadratic form, whose matrix
        # is much smaller than the rows are. Voxels that get no dose only add to the count.
        reached = tissue[tissue < len(case.voxels)]
        blocks = (
            case.influence[rows].toarray().astype(float) for rows in np.array_split(reached, 20)
        )
        self.tissue_form = sfp.Linear(sum(block.T @ block for block in blocks) / len(tissue))
        self.eud, self.conformity = EUD(2), Conformity(60, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.eud(self.core(x)) + x @ self.tissue_form(x) + self.conformity(self.target(x))

    def with_bounds(self) -> sfp.Problem:
        """The same feasible set, stated voxel by voxel."""
        bounds = [(sfp.Box(55, 66), self.target), (sfp.Box(upper=45), self.core)]
        return sfp.Problem([sfp.Constraint(*bound) for bound in bounds], sfp.NonNegative())

    def with_tails(self) -> sfp.Problem:
        tails = {
            "target lower tail": nn.Sequential(self.target, LowerTail(55)),
            "target upper tail": nn.Sequential(self.target, UpperTail(66)),
            "core upper tail": nn.Sequential(self.core, UpperTail(45)),
        }
        constraints = [sfp.Constraint(sfp.Box(upper=0.0), g, name=k) for k, g in tails.items()]
        return sfp.Problem(constraints, sfp.NonNegative())


def planning(experiment: Experiment) -> None:
    """Tables 5 to 8 and Figures 5 to 7, on TG-119."""
    case = experiment.case()
    model = Planning(case)
    runs: dict[tuple[str, str], sfp.HeavyBall | sfp.SurrogateConstraint | None] = {}
    for control in CONTROLS:
        runs[control, "plain"] = None
        runs[control, "heavy ball"] = sfp.HeavyBall(window=PLANNING_WINDOW)
        runs[control, "surrogate"] = sfp.SurrogateConstraint(window=PLANNING_WINDOW)
    runs["cyclic", "wide heavy ball"] = sfp.HeavyBall(window=WIDE_WINDOW)
    runs["cyclic", "wide surrogate"] = sfp.SurrogateConstraint(window=WIDE_WINDOW)
    start = torch.zeros(case.shape[1], dtype=torch.float64)
    limits = {"max_iter": 40, "max_levels": 2} if experiment.quick else {"max_iter": 1000}
    results, rows = {}, []
    for (control, name), perturbation in runs.items():
        folder = experiment.log_dir(f"{control}-{name.replace(' ', '-')}")
        with sfp.TensorBoard(folder, every=10) as board:
            result = results[control, name] = sfp.minimize(
                model,
                model.with_tails(),
                start,
                sfp.SubgradientProjection(control, RELAXATION, perturbation),
                decrement=DECREMENT,
                relative=True,
                adaptive=False,
                tol=1.0 if experiment.quick else TAIL_TOL,
                callbacks=[board],
                **limits,
            )
        print(f"{control}, {name}: {result}", flush=True)
        rows.append([control, name, *compared(result, results[control, "plain"])])
    settings = {"decrement": 0.01, "relative": True, "tol": 0.01, **limits}
    default = sfp.minimize(model, model.with_bounds(), start, **settings)
    rows.append(
        ["LBFGS, adaptive levels", "", *compared(default, results["simultaneous", "plain"])]
    )
    header = ["Objective", "Iterations", "Perturbed", "Iterations to the plain objective"]
    experiment.table("Problem (4.3)", ["Control", "Perturbation", *header], rows)
    experiment.save(draw_planning(model, results), "planning")


def compared(result: sfp.Result, plain: sfp.Result) -> list[object]:
    """As in the paper, the iterations spent on the level that was missed do not count."""
    if result.status != "feasible" or plain.status != "feasible":
        return [f"({result.status})", result.iterations, "", ""]

    def iterations_to(run: sfp.Result, objective: float) -> int | None:
        found = (run.history["objective"] <= objective).nonzero()
        return int(found[0]) if len(found) else None

    own, usual = (iterations_to(run, run.objective) or 0 for run in (result, plain))
    level = iterations_to(result, plain.objective)
    return [
        f"{result.objective:.1f} ({result.objective / plain.objective:.1%})",
        f"{own} ({own / max(usual, 1):.0%})",
        int(result.history.get("perturbed", torch.zeros(1))[: own + 1].sum()),
        "never" if level is None else f"{level} ({level / max(usual, 1):.0%})",
    ]


def draw_planning(model: Planning, results: dict[tuple[str, str], sfp.Result]) -> Figure:
    figure = Figure(figsize=(10.5, 3.4), layout="constrained")
    progress, firings, histogram = figure.subplots(1, 3)
    for k, ((control, name), result) in enumerate(results.items()):
        style = {"color": f"C{k}", "linestyle": "-" if control == "cyclic" else ":"}
        progress.plot(result.history["objective"], label=f"{control}, {name}", **style)
        if "perturbed" in result.history:
            firings.plot(result.history["perturbed"].cumsum(0), **style)
        if control == "cyclic":
            for structure in (model.core, model.target):
                dose = structure(result.x).sort().values
                histogram.plot(dose, np.linspace(100, 0, len(dose)), **style)
    for structure, label in ((model.core, "core"), (model.target, "target")):
        histogram.text(float(structure(result.x).median()), 102, label, ha="center")
    progress.set(title="Last feasible objective", xlabel="iteration")
    progress.legend(fontsize=8)
    firings.set(title="Perturbations so far", xlabel="iteration")
    histogram.set(
        title="DVH, cyclic control", xlabel="dose (Gy)", ylabel="volume (%)", ylim=(0, 110)
    )
    return figure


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
        settings = {"decrement": decrement, "max_iter": 15 if experiment.quick else 1000}
        found = [sfp.minimize(objective, problem, inside, s, **settings) for s in solvers.values()]
        rows.append([name, f"{least:.5f}", *(f"{r.objective - least:.1e}" for r in found)])
    title = f"Excess over the optimum, with a decrement of {decrement}"
    experiment.table(title, ["Objective", "CVXPY", *solvers], rows)


if __name__ == "__main__":
    main("bonacker", __doc__, [linear, planning, convex])
