"""Small nonlinear programs from optimisation courses, for both torch and SciPy."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import cos, exp, log, sin, sqrt, stack

import torchsfp as sfp

INF = math.inf


class Program(NamedTuple):
    """Minimise `objective` with `zero(x) = 0` and `positive(x) ≥ 0`, which give lists."""

    objective: Any
    start: Any
    zero: Any = None
    positive: Any = None
    lower: Any = -INF
    upper: Any = INF
    least: float | None = None
    """The known optimum, where SLSQP fails."""

    def in_units(self, of_x, of_objective, of_constraints):
        def scaled(function):
            return function and (lambda x: [of_constraints * c for c in function(x / unit)])

        unit = torch.as_tensor(of_x)
        start, lower, upper = (np.multiply(v, of_x) for v in (self.start, self.lower, self.upper))
        objective = lambda x: of_objective * self.objective(x / unit)  # noqa: E731
        return Program(objective, start, scaled(self.zero), scaled(self.positive), lower, upper)

    def problem(self):
        parts = [(sfp.Point(0.0), self.zero), (sfp.NonNegative(), self.positive)]
        box = sfp.Box(self.lower, self.upper)
        stated = [sfp.Constraint(s, lambda x, f=f: stack(f(x))) for s, f in parts if f]
        return sfp.Problem(stated or sfp.Constraint(box), box)

    def minimize(self, **options):
        return sfp.minimize(self.objective, self.problem(), np.array(self.start, float), **options)

    def slsqp(self):
        def with_slope(function):
            slope = torch.func.jacrev(function)
            return [lambda x, f=f: f(torch.tensor(x)).numpy().copy() for f in (function, slope)]

        stated = [
            dict(
                zip(
                    ("type", "fun", "jac"),
                    (kind, *with_slope(lambda x, f=f: stack(f(x)))),
                    strict=True,
                )
            )
            for kind, f in (("eq", self.zero), ("ineq", self.positive))
            if f
        ]
        value, slope = with_slope(self.objective)
        return scipy.optimize.minimize(
            value,
            np.array(self.start, float),
            jac=slope,
            method="SLSQP",
            constraints=stated,
            bounds=scipy.optimize.Bounds(self.lower, self.upper),
            options={"maxiter": 500, "ftol": 1e-12},
        )


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def links(x):
    """A chain of six links between two hooks; `x` holds the joints."""
    joints = torch.cat([x.new_zeros(2), x, x.new_tensor([4.0, 0.5])]).reshape(-1, 2)
    return list(joints.diff(dim=0).square().sum(-1) - 1)


def stresses(x):
    across = 2**0.5 * x[0] ** 2 + 2 * x[0] * x[1]
    return [1 - (2**0.5 * x[0] + x[1]) / across, 1 - x[1] / across, 1 - 1 / (x[0] + 2**0.5 * x[1])]


def spring(x):
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        coil**3 * turns / (71785 * wire**4) - 1,
        1 - shear - 1 / (5108 * wire**2),
        140.45 * wire / (coil**2 * turns) - 1,
        1 - (wire + coil) / 1.5,
    ]


def charges(x):
    return (1 / torch.pdist(x.reshape(-1, 3))).sum()


def of(*values):
    return torch.tensor(values, dtype=torch.float64)


PROGRAMS = {
    "Rosenbrock in a disc": Program(rosenbrock, [-1.2, 1], positive=lambda x: [1 - x @ x]),
    "Rosenbrock in a box": Program(
        rosenbrock, [-2, 2, -1, 3, 0], lower=-3, upper=[0.8, 4, 4, 4, 4]
    ),
    "Rosenbrock on a parabola": Program(rosenbrock, [3, -4], lambda x: [x[0] + x[1] ** 2 - 3]),
    "line on a circle": Program(torch.sum, [3, 0.5], lambda x: [x @ x - 2]),
    "Maratos": Program(lambda x: 2 * (x @ x - 1) - x[0], [-0.8, 0.9], lambda x: [x @ x - 1]),
    "largest box": Program(
        lambda x: -x.prod(), [5, 0.2, 9], positive=lambda x: [12 - x @ x.roll(1)], lower=0
    ),
    "parcel": Program(
        lambda x: -x.prod(),
        [1, 2, 3],
        positive=lambda x: [108 - of(1, 2, 2) @ x],
        lower=0,
        least=-36 * 18 * 18,
    ),
    "can": Program(
        lambda x: x[0] * (x[0] + x[1]),
        [20, 1],
        lambda x: [math.pi * x[0] ** 2 * x[1] - 330],
        lower=0.01,
    ),
    "loaded die": Program(
        lambda p: p @ log(p),
        [0.9] * 6,
        lambda p: [p.sum() - 1, of(1, 2, 3, 4, 5, 6) @ p - 4.5],
        lower=1e-9,
    ),
    "water filling": Program(
        lambda x: -log(x + of(0.1, 0.4, 0.9, 2.0)).sum(),
        [5, 5, 5, 5],
        lambda x: [x.sum() - 1],
        lower=0,
    ),
    "Cobb-Douglas": Program(
        lambda x: -(x ** of(0.2, 0.3, 0.4)).prod(),
        [1, 1, 1],
        positive=lambda x: [5000 - of(3, 40, 0.5) @ x],
        lower=1e-6,
    ),
    "chain": Program(
        lambda x: x[1::2].sum(), [0.5, -0.1, 1, -0.1, 2, -0.1, 3, -0.1, 3.5, 0], links
    ),
    "three-bar truss": Program(
        lambda x: 100 * (8**0.5 * x[0] + x[1]), [0.1, 0.9], positive=stresses, lower=1e-3, upper=1
    ),
    "spring": Program(
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        [0.1, 1, 5],
        positive=spring,
        lower=[0.05, 0.25, 2],
        upper=[2, 1.3, 15],
    ),
    "pressure vessel": Program(
        lambda x: (
            0.6224 * x[0] * x[2] * x[3]
            + 1.7781 * x[1] * x[2] ** 2
            + x[0] ** 2 * (3.1661 * x[3] + 19.84 * x[2])
        ),
        [3, 3, 15, 20],
        positive=lambda x: [
            x[0] - 0.0193 * x[2],
            x[1] - 0.00954 * x[2],
            math.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2]) - 1296000,
        ],
        lower=[0, 0, 10, 10],
        upper=[99, 99, 200, 200],
        least=5885.33278,
    ),
    "cantilever": Program(
        torch.sum, [1] * 5, positive=lambda x: [1 - of(61, 37, 19, 7, 1) @ x**-3], lower=0.01
    ),
    "nearest on a hyperbola": Program(
        lambda x: (x - of(1, 4)).square().sum(), [9, 9], lambda x: [x[0] ** 2 - x[1] ** 2 - 1]
    ),
    "Rayleigh quotient": Program(
        lambda x: x.diff().square().sum() + x[0] ** 2, [1, -2, 3, -4], lambda x: [x @ x - 1]
    ),
    "four charges": Program(
        charges, np.cos(np.arange(12) ** 2), lambda x: list(x.reshape(-1, 3).square().sum(-1) - 1)
    ),
    "robot arm": Program(
        lambda x: x @ x,
        [1, 1, 1],
        lambda x: [cos(x.cumsum(0)).sum() - 1.5, sin(x.cumsum(0)).sum() - 2],
    ),
    "exponential cone": Program(
        lambda x: x[2] - x[0],
        [5, 5, 0],
        positive=lambda x: [x[1] - exp(x[0] - 1), x[2] - x[1] ** 2 / 4],
    ),
    "lifeguard": Program(
        lambda x: sqrt(900 + x[0] ** 2) / 6 + sqrt(1600 + x[1] ** 2) / 1.5,
        [0, 0],
        lambda x: [x.sum() - 80],
    ),
    "flat bottom": Program(
        lambda x: (x[0] - x[1]) ** 4 + (x[2] - 2) ** 6,
        [4, -3, 0],
        lambda x: [x[0] * x[2] + x[1] ** 3 - 3],
    ),
    "repeated constraint": Program(
        lambda x: exp(x).sum(),
        [3, -2],
        lambda x: [x[0] - 2 * x[1] - 1, 3 * x[0] - 6 * x[1] - 3],
        lambda x: [x[0] + 2, 9 - x @ x],
        least=math.exp(-2) + math.exp(-1.5),
    ),
    "concave cost": Program(
        lambda x: sqrt(x + 1) @ of(3, 4, 5),
        [6, 3, 1],
        positive=lambda x: [x.sum() - 10],
        lower=0,
        upper=7,
    ),
    "pooling": Program(
        lambda x: 6 * x[0] + 16 * x[1] + x[4] - 9 * x[2] - 15 * x[3] - 5 * x[5],
        [10, 90, 10, 90, 10, 90, 1.2],
        lambda x: [x[0] + x[1] - x[2] - x[3], 3 * x[0] + x[1] - x[6] * (x[2] + x[3])],
        lambda x: [
            100 - x[2] - x[4],
            200 - x[3] - x[5],
            (2.5 - x[6]) * x[2] + 0.5 * x[4],
            (1.5 - x[6]) * x[3] - 0.5 * x[5],
        ],
        lower=0,
        upper=[300] * 6 + [3],
    ),
}
