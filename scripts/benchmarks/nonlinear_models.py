"""Large nonlinear programs, each stated once for torch and for CasADi. It imports neither."""

import gzip
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Algebra(NamedTuple):
    """What differs between the two libraries."""

    sin: Callable[..., Any]
    cos: Callable[..., Any]
    total: Callable[..., Any]
    joined: Callable[..., Any]
    constant: Callable[..., Any]
    index: Callable[..., Any]
    summed_at: Callable[..., Any]
    """`(values, index, length)`."""


class Model(NamedTuple):
    """`functions` makes the objective and the rows, which lie within `limits`."""

    functions: Callable[[Algebra], tuple[Any, Any]]
    limits: tuple[np.ndarray, np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray]
    start: np.ndarray


def swing_up(steps: int) -> Model:
    """A damped pendulum goes from hanging to upright in 8 s, with the least squared torque."""
    dt, times = 8 / steps, steps + 1

    def functions(a: Algebra) -> tuple[Any, Any]:
        def defects(x: Any) -> Any:
            angle, speed, torque = (x[k * times : (k + 1) * times] for k in range(3))
            pairs = (angle, speed), (speed, torque - a.sin(angle) - 0.05 * speed)
            return a.joined([v[1:] - v[:-1] - dt / 2 * (rate[1:] + rate[:-1]) for v, rate in pairs])

        return lambda x: dt * a.total(x[2 * times :] ** 2), defects

    upper = np.repeat([[np.inf], [4.0], [0.7]], times, 1)
    lower, start = -upper, np.zeros((3, times))
    start[0] = np.linspace(0, np.pi, times)
    lower[:2, ::steps] = upper[:2, ::steps] = start[:2, ::steps]
    return Model(
        functions, (np.zeros(2 * steps),) * 2, (lower.ravel(), upper.ravel()), start.ravel()
    )


def power_flow(path: Path) -> Model:
    """AC optimal power flow in polar form, from a MATPOWER case, with a flat start."""
    text = re.sub("%.*", "", gzip.decompress(path.read_bytes()).decode())
    base = float(re.search(r"baseMVA = (.*);", text)[1])
    tables = {
        name: np.loadtxt(body.replace(";", "").strip().splitlines(), ndmin=2).T
        for name, body in re.findall(r"mpc\.(bus|gen|gencost|branch) = \[(.*?)\]", text, re.S)
    }
    bus, running = tables["bus"], tables["gen"][7] > 0
    gen, cost = tables["gen"][:, running], tables["gencost"][4:7, running]
    branch = tables["branch"][:, tables["branch"][10] > 0]
    buses, gens, order = bus.shape[1], gen.shape[1], np.argsort(bus[0])
    site, near, far = (
        order[np.searchsorted(bus[0], v, sorter=order)] for v in (gen[0], *branch[:2])
    )
    # The admittances of each branch's two ends: to the end's own voltage, and to the other's.
    series = 1 / (branch[2] + 1j * branch[3])
    ratio = np.where(branch[8], branch[8], 1.0) * np.exp(1j * np.deg2rad(branch[9]))
    shunted = series + 0.5j * branch[4]
    ends = [(shunted / abs(ratio) ** 2, -series / ratio.conj()), (shunted, -series / ratio)]

    def functions(a: Algebra) -> tuple[Any, Any]:
        at, first, second = map(a.index, (site, near, far))
        parts = [[a.constant(p) for y in end for p in (y.real, y.imag)] for end in ends]
        load_p, load_q, shunt_g, shunt_b = map(a.constant, bus[2:6] / base)
        square, linear, fixed = map(a.constant, cost)

        def objective(x: Any) -> Any:
            power = base * x[2 * buses : 2 * buses + gens]
            return a.total((square * power + linear) * power + fixed)

        def rows(x: Any) -> Any:
            angle, volts, power = x[:buses], x[buses : 2 * buses], x[2 * buses :]
            p = a.summed_at(power[:gens], at, buses) - load_p - shunt_g * volts**2
            q = a.summed_at(power[gens:], at, buses) - load_q + shunt_b * volts**2
            apart, levels, flows = angle[first] - angle[second], (volts[first], volts[second]), []
            cos, sin = (levels[0] * levels[1] * f(apart) for f in (a.cos, a.sin))
            for end, v, s, (g, b, cross_g, cross_b) in zip(
                (first, second), levels, (sin, -sin), parts, strict=True
            ):
                real = g * v**2 + cross_g * cos + cross_b * s
                reactive = cross_g * s - cross_b * cos - b * v**2
                p, q = p - a.summed_at(real, end, buses), q - a.summed_at(reactive, end, buses)
                flows.append(real**2 + reactive**2)
            return a.joined([p, q, *flows, apart])

        return objective, rows

    balance, rating = np.zeros(2 * buses), np.tile(branch[5] / base, 2) ** 2
    turn, spread = np.where(bus[1] == 3, 0.0, np.inf), np.deg2rad(branch[11:13])
    limits = np.r_[balance, rating - np.inf, spread[0]], np.r_[balance, rating, spread[1]]
    lower = np.r_[-turn, bus[12], gen[[9, 4]].ravel() / base]
    upper = np.r_[turn, bus[11], gen[[8, 3]].ravel() / base]
    flat = np.repeat([0.0, 1.0, 0.0], [buses, buses, 2 * gens])
    return Model(functions, limits, (lower, upper), flat.clip(lower, upper))
