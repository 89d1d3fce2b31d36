"""The objects and runs that the stored files hold, built afresh to compare with."""

import functools
import inspect

import scipy.sparse
import torch

import torchsfp as sfp
from torchsfp import applications, radiotherapy

GOALS = """
T: Min >= 10 Gy, priority 1
O: V5Gy <= 50%
O - T: gEUD(a=2) <= 30 Gy
minimize O: Mean
"""


def every_set():
    """A feasible problem with every set, map and divergence."""
    sparse = scipy.sparse.csr_array([[1.0, 2, 0, 0], [0, 1, 0, 3]])
    dense = torch.tensor([[1.0, 1, 0, 0], [0, 0, 1, 2]], dtype=torch.float64)
    sets = [
        sfp.Ball(0.5, 2.0),
        sfp.L1Ball(0.0, 3.0),
        sfp.Simplex(1.0),
        sfp.Halfspace([1.0, 0, 1, 0], 1.0),
        sfp.AffineSubspace([[1.0, -1, 0, 0]], 0.0),
        sfp.PercentViolation(upper=0.25, fraction=0.5),
        sfp.Sparsity(2),
        sfp.Complementarity(),
    ]
    softmax = sfp.RegionSoftmax([[0], [0, 1]], 5.0, matrix=sparse)
    return sfp.Problem(
        [
            *map(sfp.Constraint, sets),
            sfp.Constraint(sfp.Box(0.25, 2.0), sparse, 2.0, sfp.BetaDivergence(3), "sparse"),
            sfp.Constraint(sfp.Point([1.0, 0.0]), dense, divergence=sfp.Mahalanobis([1.0, 2.0])),
            sfp.Constraint(sfp.Hyperplane([1.0, 1, 1, 1], 1.0), divergence=sfp.BetaDivergence(2)),
            sfp.Constraint(
                sfp.Box(upper=3.0), softmax, divergence=sfp.BregmanDivergence(torch.exp)
            ),
            sfp.Constraint(sfp.Box(upper=9.0), sfp.TotalVariation((2, 2))),
            sfp.Constraint(sfp.Box(upper=9.0), radiotherapy.UpperTail(0.1, voxels=[0, 1])),
        ],
        sfp.NonNegative(),
    )


def slabs():
    matrix = scipy.sparse.csr_array([[1.0, 2, 0], [3, 1, 1], [0, 1, 4], [2, 2, 2]])
    bounds = sfp.Box([4, 7, 13, 11], [5, 8, 14, 12])
    return sfp.Problem(sfp.Constraint(bounds, matrix, name="slabs"), sfp.NonNegative())


def solvers():
    return [
        sfp.LBFGS(5),
        sfp.MM("cg"),
        sfp.CQ(1.5),
        sfp.Accelerated(sfp.MM(), secants=1),
        sfp.WorkingSet(sfp.LBFGS(), steps=3),
        sfp.StringAveraging(2, relaxation=1.5),
        sfp.SubgradientProjection(perturbation=sfp.HeavyBall()),
        sfp.SubgradientProjection(perturbation=sfp.SurrogateConstraint()),
        sfp.ProductSpace(),
        sfp.Superiorized(sfp.StringAveraging(), sfp.Subvector(torch.sum, [0, 1]), kernel=0.5),
    ]


def dose_functions():
    rt = radiotherapy
    return [rt.UpperTail(1), rt.LowerTail(3), rt.EUD(3, voxels=[1]), rt.Conformity(2)]


def signatures():
    """For each public function, class and method, its parameters' names, kinds and defaults."""
    found = {}
    for module in (sfp, applications, radiotherapy):
        for name in module.__all__:
            public = getattr(module, name)
            members = vars(public) if inspect.isclass(public) else {}
            found[f"{module.__name__}.{name}"] = _parameters(public)
            for member in members:
                if not member.startswith("_") and callable(getattr(public, member, None)):
                    found[f"{module.__name__}.{name}.{member}"] = _parameters(
                        getattr(public, member)
                    )
    return found


def _parameters(function):
    if inspect.isclass(function) and issubclass(function, str | Exception):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags(parser):
    """For each subcommand and flag, its default, its choices and whether it takes a value."""
    (commands,) = (a.choices for a in parser._actions if isinstance(a.choices, dict))
    return {
        f"{name} {flag}": [repr(action.default), list(action.choices or ()), action.nargs]
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def _disc(radius=2.0**0.5):
    return sfp.Problem(sfp.Constraint(sfp.Ball(0.0, radius)))


def _far(x):
    return (x - 3).square().sum()


def _valley(x):
    return torch.stack([10 * (x[1] - x[0] ** 2), x[0]])


def runs():
    """For each checkpoint of `version-2`: its call and its iteration. All end at (1, 1)."""
    valley = sfp.Problem(sfp.Constraint(sfp.Point([0.0, 1.0]), _valley))
    below = sfp.Problem(sfp.Constraint(sfp.Box(upper=2.0), [[1.0, 1]]))
    solve, minimize = (functools.partial(functools.partial, f) for f in (sfp.solve, sfp.minimize))
    return {
        "rosenbrock": (solve(valley, [-1.2, 1.0]), 2),
        "rosenbrock-batch": (solve(valley, [[-1.2, 1.0], [1.0, 1.0], [3.0, -2.0]]), 2),
        "gauss-newton": (solve(valley, [-1.2, 1.0], sfp.GaussNewton()), 2),
        "nearest_in_ball": (minimize(_far, _disc(), [0.0, 0.5]), 2),
        "minimize-start": (minimize(_far, _disc(), [0.0, 0.5]), 0),
        "minimize-named": (minimize(_far, _disc(), [0.0, 0.5], method="multipliers"), 2),
        "minimize-lbfgs": (minimize(_far, _disc(), [4.0, 0.5], sfp.LBFGS()), 3),
        "minimize-batch": (minimize(_far, _disc(), [[0.0, 0.5], [-5.0, 1.0]]), 2),
        "minimize-kinks": (minimize(lambda x: (x - 3).abs().sum(), _disc(), [0.0, 0.5]), 2),
        "minimize-quadratic": (minimize(_far, below, [0.0, 0.5]), 1),
    }


def smoothed_plan(**options):
    """It has every kind of solve: the goals, an objective, sparing and smoothing."""
    voxels, beamlets = torch.arange(16.0).unsqueeze(-1), torch.arange(6.0)
    matrix = (-((voxels - 2 * beamlets - 1) ** 2) / 8).exp().double().numpy()
    case = radiotherapy.Case(
        matrix,
        {"T": range(3, 9), "O": range(11, 16)},
        grid_shape=(1, 4, 4),
        voxel_size_mm=(5, 5, 5),
    )
    goals = "T: Min >= 10 Gy\nT: V13Gy <= 20%\nO: V5Gy <= 50%\nminimize O: Max"
    return radiotherapy.plan(case, goals, smooth="dose", **options)
