"""`minimize` and `quadratic_program`, with default settings."""

import functools
import json

import numpy as np
import torch
from experiment import Experiment
from tomography import parallel_beams, phantom

import torchsfp as sfp
from benchmarks.measuring import peer, timed
from benchmarks.suite_files import read_quadratic_program
from benchmarks.suites import score, suite
from benchmarks.textbook_programs import PROGRAMS
from torchsfp.applications import quadratic_program

SECONDS = 5


def maros_meszaros(experiment: Experiment) -> None:
    attempts, wrong, paths = {}, [], suite(experiment, "maros_meszaros/*.mat")
    theirs = (
        peer("quadratic_programs", paths=list(map(str, paths)))
        if paths and not experiment.quick
        else {}
    )
    quadratic_program(np.eye(2), [1, 1], lower=0)  # loads the kernels
    for path in paths:
        program = read_quadratic_program(path)
        least = json.loads(path.with_name("optima.json").read_text())[path.stem]
        data = (program.quadratic, program.linear, program.matrix, *program.limits)
        seconds, result = timed(functools.partial(quadratic_program, *data, time_limit=SECONDS))
        found = {"torchsfp": (seconds, result.x.numpy())}
        for tool in ("PIQP", "OSQP") if theirs else ():
            found[tool] = theirs[f"{tool} seconds {path.stem}"], theirs[f"{tool} x {path.stem}"]
        are_right = {
            tool: abs(program.objective(x) - least) <= 1e-4 * (1 + abs(least))
            and program.violation(x) <= 1e-6
            for tool, (_, x) in found.items()
        }
        attempts[path.stem] = {
            tool: (s, are_right[tool] and s <= SECONDS) for tool, (s, _) in found.items()
        }
        if result.infeasible or result.unbounded or (result.optimal and not are_right["torchsfp"]):
            wrong.append(path.stem)
    score(
        experiment,
        f"Maros-Meszaros, within {SECONDS} s. Our wrong claims: {wrong or 'none'}",
        attempts,
    )


def textbook(experiment: Experiment) -> None:
    """Each program from its own start, and from three random ones in random units."""
    attempts = {}
    for number, (name, stated) in enumerate(
        list(PROGRAMS.items())[: 2 if experiment.quick else None]
    ):
        for trial in range(4):
            random, size = np.random.default_rng([100 + trial, number]), len(stated.start)
            program, unit = stated, 1.0
            if trial:
                start = stated.start * 10 ** random.uniform(-0.5, 1, size) + random.normal(
                    size=size
                )
                unit, of_constraints, *of_x = 10 ** random.uniform(-3, 3, size + 2)
                program = stated._replace(start=start.clip(stated.lower, stated.upper))
                program = program.in_units(of_x, unit, of_constraints)
            found = {"torchsfp": timed(program.minimize), "SLSQP": timed(program.slsqp)}
            points = {tool: torch.as_tensor(result.x) for tool, (_, result) in found.items()}
            values = {
                tool: float(program.objective(x)) / unit if program.problem()(x) < 1e-12 else np.inf
                for tool, x in points.items()
            }
            best = min(values.values())
            attempts[f"{name.replace(' ', '-')}/{trial}"] = {
                tool: (found[tool][0], value <= best + 1e-5 * (1 + abs(best)) < np.inf)
                for tool, value in values.items()
            }
    score(
        experiment,
        "Small nonlinear programs: feasible, and within 1e-5 of the better tool",
        attempts,
    )


def tomography(experiment: Experiment) -> None:
    side, rows = 16 if experiment.quick else 128, []
    for views, noise in ((30, 0.01), (60, 0.03))[: 1 if experiment.quick else None]:
        matrix = parallel_beams(side, views)
        exact = matrix @ phantom(side).ravel()
        error = np.random.default_rng(0).standard_normal(len(exact))
        radius = noise * np.linalg.norm(exact)
        data = exact + error * radius / np.linalg.norm(error)

        problem = sfp.Problem(sfp.Constraint(sfp.Ball(data, radius), matrix), sfp.NonNegative())
        run = functools.partial(
            sfp.minimize, sfp.TotalVariation((side, side)), problem, np.zeros(side**2)
        )
        run(max_iter=2)
        seconds, result = timed(run)
        is_near = result.history["objective"] <= 1.001 * result.objective
        ours, theirs = float(result.history["time"][is_near][0]), {"seconds": np.inf, "setting": ""}
        if not experiment.quick:
            csr = {part: getattr(matrix, part) for part in ("data", "indices", "indptr")}
            theirs = peer("primal_dual", rays=data, radius=radius, least=result.objective, **csr)
        rows.append(
            [
                views,
                noise,
                ours,
                *theirs.values(),
                theirs["seconds"] / ours,
                seconds,
                result.optimal,
            ]
        )
    header = [
        "views",
        "noise",
        "torchsfp s",
        "PyProximal s",
        "its best setting",
        "ratio",
        "whole run s",
        "optimal",
    ]
    experiment.table(f"Least total variation on {side} x {side} pixels, to 0.1%", header, rows)
