import itertools

import cvxpy
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsfp as sfp
from tests.helpers import assert_close, solve_cvxpy
from torchsfp.applications import regression, sparse_regression

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "logistic": sm.families.Binomial(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


def sample(family, coefficients=(0.4, 0.8, -0.6, 0.0, 0.3), rows=150, seed=0):
    rng = np.random.default_rng(seed)
    design = sm.add_constant(rng.standard_normal((rows, len(coefficients) - 1)))
    mean = FAMILIES[family].link.inverse(design @ coefficients)
    draw = {
        "gaussian": rng.normal,
        "poisson": rng.poisson,
        "logistic": lambda mean: rng.binomial(1, mean),
        "gamma": lambda mean: rng.gamma(4, mean / 4),
    }
    return design, draw[family](mean)


def reference(design, response, family, **options):
    return sm.GLM(response, design, FAMILIES.get(family, family), **options).fit(tol=1e-13)


@every_family
@pytest.mark.parametrize("with_offset", [False, True])
def test_fit_agrees_with_statsmodels(family, with_offset):
    design, response = sample(family)
    offset = np.linspace(-1, 1, len(design)) if with_offset else None
    result = regression(design, response, family, offset=offset)
    expected = reference(design, response, family, offset=offset)
    assert result.status == "stationary"
    assert_close(result.x, expected.params, 1e-6)
    assert_close(result.proximity, expected.deviance / 2)


@pytest.mark.parametrize(("family", "level"), [("poisson", 14), ("gamma", 14), ("gamma", -14)])
def test_responses_and_columns_of_extreme_size(family, level):
    design, response = sample(family, (level, 0.5, -0.5))
    design *= [1, 1e3, 1e-2]
    result = regression(design, response, family)
    assert_close(result.x, reference(design, response, family).params, 1e-6)


def test_other_links():
    design, response = sample("logistic")
    probit = sm.families.Binomial(sm.families.links.Probit())
    result = regression(design, response, "logistic", mean=torch.special.ndtr)
    assert_close(result.x, reference(design, response, probit).params, 1e-6)

    design, response = sample("gamma", (0.0, 0.1, -0.1))
    with pytest.warns(UserWarning, match="domain"):
        expected = reference(design, response, sm.families.Gamma()).params
    result = regression(design, response, "gamma", mean=torch.reciprocal, x0=[1, 0, 0])
    assert_close(result.x, expected, 1e-6)


def negative_log_likelihood(family, predictor, y):
    if family == "gaussian":
        return cvxpy.sum_squares(predictor - y) / 2
    if family == "gamma":
        return y @ cvxpy.exp(-predictor) + cvxpy.sum(predictor)
    cumulant = cvxpy.exp if family == "poisson" else cvxpy.logistic
    return cvxpy.sum(cumulant(predictor)) - y @ predictor


@every_family
@pytest.mark.parametrize(
    ("domain", "stated"),
    [
        (sfp.Box(0.0, 0.5), lambda x: [x >= 0, x <= 0.5]),
        (sfp.L1Ball(radius=1.0), lambda x: [cvxpy.norm1(x) <= 1]),
        (sfp.Simplex(), lambda x: [x >= 0, cvxpy.sum(x) == 1]),
    ],
    ids=["box", "l1", "simplex"],
)
def test_constrained_fit_agrees_with_cvxpy(family, domain, stated):
    design, response = sample(family, rows=60)
    x = cvxpy.Variable(5)
    solve_cvxpy(negative_log_likelihood(family, design @ x, response), stated(x))
    result = regression(design, response, family, domain=domain)
    assert result.status == "stationary"
    assert_close(result.x, x.value, 1e-5)


def test_a_penalty_on_a_point_is_ridge_regression():
    design, response = sample("gaussian")
    result = regression(design, response, constraints=sfp.Constraint(sfp.Point(0.0), weight=30.0))
    assert_close(result.x, np.linalg.solve(design.T @ design + 30 * np.eye(5), design.T @ response))


@every_family
def test_sparse_design_float32_and_batch(family):
    design, first = sample(family)
    responses = np.stack([first, first[::-1]])
    expected = np.stack([reference(design, y, family).params for y in responses])
    assert_close(regression(scipy.sparse.csr_array(design), responses, family).x, expected, 1e-6)
    single = torch.from_numpy(design).float()
    with torch.device("meta"):
        result = regression(single, first, family)
    assert result.x.dtype == torch.float32
    assert_close(result.x, expected[0], 2e-3)


def test_separable_classes_keep_finite_coefficients():
    design = np.array([[1.0, -50], [1, -1], [1, 1], [1, 50]])
    result = regression(design, [0, 0, 1, 1], "logistic")
    assert result.status == "feasible"
    assert_close((torch.from_numpy(design) @ result.x).sigmoid(), [0, 0, 1, 1], 1e-8)


def test_gradient_with_respect_to_the_response():
    design, response = sample("gaussian")
    y = torch.tensor(response, requires_grad=True)
    regression(design, y, differentiable=True).x[1].backward()
    assert_close(y.grad, np.linalg.pinv(design)[1], 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_noiseless_sparse_recovery(seed):
    rng = np.random.default_rng(seed)
    design, signal = rng.standard_normal((60, 300)), np.zeros(300)
    signal[rng.choice(300, 6, replace=False)] = rng.normal(0, 5**0.5, 6)
    result = sparse_regression(design, design @ signal, 6)
    assert result.status == "feasible"
    assert_close(result.x, signal, 1e-8)


@every_family
def test_sparse_fit_is_the_best_subset(family):
    design, response = sample(family, (0, 0.6, 0, 0, -0.5, 0))
    subsets = itertools.combinations(range(6), 2)
    fits = {s: reference(design[:, s], response, family) for s in subsets}
    best = min(fits, key=lambda s: fits[s].deviance)
    x = sparse_regression(design, response, 2, family).x
    assert x.nonzero().flatten().tolist() == list(best)
    assert_close(x[list(best)], fits[best].params, 1e-6)


def test_stages_share_one_history_and_one_log(tmp_path):
    result = sparse_regression(*sample("gaussian"), 1, log_dir=tmp_path)
    logged = [e.value for e in EventAccumulator(str(tmp_path)).Reload().Scalars("proximity")]
    assert len(logged) == result.iterations + 3  # each stage also logs its start
    assert_close(result.history["proximity"], logged, 1e-6)
    assert (result.history["time"].diff() >= 0).all()
    assert f"{result.iterations} iterations" in result.message


def test_an_interruption_ends_all_stages():
    def interrupt(run):
        if run.iteration == 1:
            raise KeyboardInterrupt

    result = sparse_regression(*sample("poisson"), 1, "poisson", callbacks=[interrupt])
    assert (result.status, result.iterations) == ("interrupted", 1)
    assert result.x.count_nonzero() == 1


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ([1, 2], {}, "the design has 3 rows"),
        ([1, 2, np.nan], {}, "response contains NaN"),
        ([1, 2, 3], {"family": "normal"}, "family must be one of gaussian"),
        ([1, 2, -3], {"family": "poisson"}, "must not be negative"),
        ([1, 2, 0], {"family": "gamma"}, "must be positive"),
        ([1, -1, 1], {"family": "logistic"}, "between 0 and 1"),
        ([1, 2, 3], {"offset": [1, 2]}, "offset has shape"),
        ([1, 2, 3], {"family": "gamma", "mean": torch.reciprocal}, "infinity at x0"),
    ],
)
def test_bad_input(response, options, message):
    with pytest.raises(ValueError, match=message):
        regression(np.eye(3), response, **options)
