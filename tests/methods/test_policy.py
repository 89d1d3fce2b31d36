import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsfp as sfp
from tests.helpers import assert_close, randn

DISC = sfp.Problem(sfp.Constraint(sfp.Ball()))
PLANE = sfp.Problem(sfp.Constraint(sfp.Box(1.0), [[1.0, 1]]))


def kinked(x):
    return (x - 3).abs().sum()


def reasons(folder):
    events = EventAccumulator(str(folder), {"tensors": 0}).Reload()
    return [e.tensor_proto.string_val[0].decode() for e in events.Tensors("method/text_summary")]


@pytest.mark.parametrize(
    ("objective", "problem", "options", "expected"),
    [
        (torch.sum, DISC, {}, "InteriorPoint"),
        (torch.sum, DISC, {"method": "multipliers"}, "AugmentedLagrangian, GaussNewton"),
        (lambda x: x @ x, PLANE, {"method": "multipliers"}, "InteriorPoint"),
        (kinked, DISC, {}, "AugmentedLagrangian, GaussNewton"),
        (torch.sum, sfp.Problem([], sfp.Ball()), {}, "AugmentedLagrangian, LBFGS"),
        (
            torch.sum,
            DISC,
            {"solver": sfp.Accelerated(sfp.LBFGS())},
            "AugmentedLagrangian, Accelerated(LBFGS)",
        ),
        (
            torch.sum,
            DISC,
            {"method": sfp.AugmentedLagrangian()},
            "AugmentedLagrangian, GaussNewton",
        ),
        (torch.sum, DISC, {"solver": sfp.CQ(), "max_levels": 2}, "LevelSet, CQ"),
    ],
)
def test_the_result_names_what_ran(objective, problem, options, expected):
    assert sfp.minimize(objective, problem, [0.0, 0.5], **options).method == expected


def test_solve_logs_each_change_with_its_reason(tmp_path):
    matrix = torch.logspace(0, -5, 80).double().diag() @ randn(80, 80)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(matrix @ randn(80)), matrix))
    assert sfp.solve(problem, np.zeros(80), log_dir=tmp_path).method == "LBFGS, GaussNewton"
    first, second = reasons(tmp_path)
    assert first.startswith("LBFGS: ") and second.startswith("GaussNewton: LBFGS is slow")


def test_minimize_logs_why_it_did_not_take_the_interior_point(tmp_path):
    sfp.minimize(kinked, DISC, [0.0, 0.5], log_dir=tmp_path)
    assert reasons(tmp_path)[0] == "AugmentedLagrangian: the objective is nonsmooth"


def test_a_dense_hessian_is_not_formed_and_a_sparse_one_is():
    def first_method(matrix):
        linear = sfp.Linear(matrix)
        result = sfp.minimize(
            lambda x: linear(x).cosh().sum(), sfp.Problem([]), randn(600), max_iter=1
        )
        return result.method

    assert first_method(randn(5, 600) / 25).startswith("AugmentedLagrangian")
    assert (
        first_method(scipy.sparse.eye_array(600) + scipy.sparse.eye_array(600, k=1))
        == "InteriorPoint"
    )


def test_the_augmented_lagrangian_serves_a_kink_in_a_map():
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=1.0), lambda x: x.abs().max()))
    result = sfp.minimize(
        lambda x: (x - x.new_tensor([2, 0.1, -1])).square().sum(), problem, np.zeros(3)
    )
    assert result.optimal and result.method.startswith("AugmentedLagrangian")
    assert_close(result.x, [1, 0.1, -1], 1e-5)


@pytest.mark.parametrize(
    ("objective", "problem", "options", "message"),
    [
        (kinked, DISC, {}, "InteriorPoint cannot serve .* nonsmooth"),
        (
            torch.sum,
            sfp.Problem(sfp.Constraint(sfp.Sparsity(1), name="few")),
            {},
            "'few': Sparsity",
        ),
        (torch.sum, sfp.Problem([], sfp.L1Ball()), {}, "the domain: L1Ball"),
        (torch.sum, DISC, {"solver": sfp.LBFGS()}, "no solver"),
        (torch.sum, DISC, {"decrement": 0.1}, "decrement is given"),
        (
            torch.sum,
            DISC,
            {"method": sfp.AugmentedLagrangian(), "solver": sfp.CQ()},
            "CQ cannot lower",
        ),
        (torch.sum, DISC, {"method": sfp.LevelSet(), "multipliers": [[0, 0]]}, "no multipliers"),
        (torch.sum, DISC, {"method": "newton"}, "InteriorPoint.*multipliers, level-set"),
    ],
)
def test_a_method_says_why_it_cannot_serve(objective, problem, options, message):
    with pytest.raises(ValueError, match=message):
        sfp.minimize(objective, problem, [0.0, 0.5], **{"method": sfp.InteriorPoint(), **options})


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (sfp.InteriorPoint, "barrier"),
        (sfp.AugmentedLagrangian, "penalty"),
        (sfp.LevelSet, "decrement"),
    ],
)
def test_settings_are_checked_shown_and_pickled(kind, name):
    with pytest.raises(ValueError, match=name):
        kind(**{name: -1.0})
    method = kind(**{name: 0.5})
    assert f"{name}=0.5" in repr(method) and pickle.loads(pickle.dumps(method)) == method


def test_level_set_takes_the_arguments_of_the_string():
    by_class = sfp.minimize(
        torch.sum, DISC, [0.0, 0.5], method=sfp.LevelSet(decrement=0.1, weight=2)
    )
    by_string = sfp.minimize(
        torch.sum, DISC, [0.0, 0.5], method="level-set", decrement=0.1, weight=2
    )
    assert torch.equal(by_class.x, by_string.x)


def test_a_rough_answer_is_feasible_sooner():
    image, variation = (torch.arange(400) % 20 > 8) + 0.2 * randn(400), sfp.TotalVariation((20, 20))
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(image, 3.8)))
    exact = sfp.minimize(variation, problem, image, sfp.LBFGS())
    rough = sfp.minimize(
        variation, problem, image, sfp.LBFGS(), method=sfp.AugmentedLagrangian(objective_rtol=0.01)
    )
    assert (rough.status, rough.optimal) == ("feasible", False) and "settled" in rough.message
    assert rough.iterations < exact.iterations and rough.objective < 1.05 * exact.objective
