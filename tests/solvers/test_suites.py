"""The default solver on a quick part of the public suites."""

import json

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchsfp as sfp
from tests.suites import FOLDER, needs_suites, suite_files
from torchsfp.applications import quadratic_program
from torchsfp.linalg.central_path import CentralPath

pytestmark = needs_suites


@pytest.mark.parametrize("path", sorted(FOLDER.glob("nist/*.dat")), ids=lambda path: path.stem)
def test_nist_fits_have_six_certified_digits(path):
    fit = suite_files.read_fit(path)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(fit.response), fit.model(torch)))
    for start in fit.starts:
        result = sfp.solve(problem, start)
        assert result.status in ("stationary", "feasible")
        assert fit.digits(result.x) >= 6


def region(name):
    program = suite_files.read_linear_program(FOLDER / "netlib" / f"{name}.mps.gz")
    constraint = sfp.Constraint(sfp.Box(*program.limits), program.matrix)
    return program, sfp.Problem(constraint, sfp.Box(*program.bounds))


@pytest.mark.parametrize("solver", [None, sfp.GaussNewton()], ids=repr)
@pytest.mark.parametrize("name", ["share1b", "agg", "bore3d", "capri", "kb2", "scfxm1", "tuff"])
def test_a_point_in_a_netlib_region(name, solver):
    program, problem = region(name)
    result = sfp.solve(problem, np.zeros(len(program.linear)), solver, tol=1e-6)
    assert result.status == "feasible"
    assert program.violation(result.x.numpy()) <= 1e-6


@pytest.mark.parametrize("solver", [sfp.LBFGS(), sfp.MM(), sfp.CQ()], ids=repr)
@pytest.mark.parametrize("name", ["share1b", "agg", "bore3d"])
def test_a_region_with_points_is_never_called_a_compromise(name, solver):
    program, problem = region(name)
    start = np.zeros(len(program.linear))
    assert sfp.solve(problem, start, solver, rtol=1e-4, max_iter=300).status != "stationary"


@pytest.mark.parametrize("name", ["adlittle", "sc105", "share1b"])
def test_a_cost_below_the_optimum_gives_the_weighted_compromise(name):
    program, problem = region(name)
    rows, bounds = (program.matrix, *program.limits), program.bounds
    least = scipy.optimize.milp(program.linear, constraints=rows, bounds=bounds).fun
    cost = scipy.sparse.csr_array(program.linear[None])
    cheaper = sfp.Constraint(sfp.Box(upper=least - 0.1 * abs(least)), cost, weight=0.01)
    result = sfp.solve(sfp.Problem([*problem.constraints, cheaper], problem.domain), 0 * bounds[0])
    assert result.status == "stationary"

    import cvxpy

    x, image = (
        cvxpy.Variable(cost.shape[1], bounds=list(bounds)),
        cvxpy.Variable(len(rows[1]), bounds=list(rows[1:])),
    )
    excess = cvxpy.pos(program.linear @ x - least + 0.1 * abs(least))
    best = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(rows[0] @ x - image) + 0.01 * excess**2))
    assert 2 * result.proximity == pytest.approx(best.solve("CLARABEL"), 1e-5)


@pytest.mark.parametrize("name", ["chemcom", "pang", "refinery"])
def test_the_central_path_of_an_empty_region_ends_once_it_has_the_answer(name, monkeypatch):
    program = suite_files.read_linear_program(FOLDER / "netlib_infeasible" / f"{name}.mps.gz")
    constraint = sfp.Constraint(sfp.Box(*program.limits), program.matrix)
    states, step = [], CentralPath.step
    monkeypatch.setattr(CentralPath, "step", lambda *args: states.append(step(*args)) or states[-1])
    result = sfp.solve(sfp.Problem(constraint, sfp.Box(*program.bounds)), 0 * program.linear)
    assert result.status == "stationary" and states[-1].error < 1e-9
    assert not any(state.has_ended for state in states)


def test_the_path_goes_on_while_only_its_dual_residual_stands_still():
    path = FOLDER / "maros_meszaros" / "QFORPLAN.mat"
    program = suite_files.read_quadratic_program(path)
    result = quadratic_program(program.quadratic, program.linear, program.matrix, *program.limits)
    least = json.loads(path.with_name("optima.json").read_text())[path.stem]
    assert result.optimal and result.method == "InteriorPoint"
    assert program.objective(result.x.numpy()) == pytest.approx(least, 1e-6)
