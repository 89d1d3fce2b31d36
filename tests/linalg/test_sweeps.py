import threading

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, slabs, tensor
from torchsfp.linalg import sweeps
from torchsfp.linalg.sweeps import Sweep, run_sweeps

STORAGES = {"dense": np.array, "by-column": np.asfortranarray, "sparse": scipy.sparse.csr_array}
every_storage = pytest.mark.parametrize("store", STORAGES.values(), ids=STORAGES)


@pytest.fixture(params=["compiled", "torch"])
def either_path(request):
    if request.param == "torch":
        request.getfixturevalue("device_path")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def numpy_sweep(matrix, rows, lower, upper, relaxation, x):
    """Brooke et al., (67) and (68)."""
    matrix, lower, upper, x = map(np.asarray, (matrix, lower, upper, x))
    for i in rows:
        a = matrix[i]
        if a.any() and a @ x > upper[i]:
            x = x + relaxation * (upper[i] - a @ x) / (a @ a) * a
        elif a.any() and a @ x < lower[i]:
            x = x + relaxation * (lower[i] - a @ x) / (a @ a) * a
    return x


def make_sweep(stored, rows, lower, upper, relaxation=1.0):
    matrix = sfp.Linear(stored).matrix
    return Sweep(matrix, np.array(rows), matrix.squared_row_norms(), lower, upper, relaxation)


@every_storage
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.usefixtures("either_path")
def test_sweep_with_empty_repeated_and_one_sided_rows(store, dtype, tolerance):
    matrix, lower, upper = slabs()
    matrix[matrix.abs() < 0.5] = 0
    matrix[[0, 5, 11]] = 0  # their bounds do not all hold zero
    lower[2], upper[3] = -np.inf, np.inf
    rows, start = [*range(11, -1, -1), 4, 4], randn(5, seed=7).to(dtype)
    sweep = make_sweep(store(matrix.numpy()), rows, lower.to(dtype), upper.to(dtype), 1.4)
    (end,) = run_sweeps([(sweep, start)])
    assert end.dtype == dtype
    assert_close(end, numpy_sweep(matrix, rows, lower, upper, 1.4, start), tolerance)
    assert torch.equal(start, randn(5, seed=7).to(dtype))


@every_storage
@pytest.mark.usefixtures("either_path")
def test_each_item_has_its_own_bounds(store):
    matrix, lower, _ = slabs()
    uppers, starts = lower + randn(3, 12).abs(), randn(5, 3, seed=4).T
    (ends,) = run_sweeps([(make_sweep(store(matrix.numpy()), range(12), lower, uppers), starts)])
    for end, upper, start in zip(ends, uppers, starts, strict=True):
        assert_close(end, numpy_sweep(matrix, range(12), lower, upper, 1, start))


@pytest.mark.usefixtures("either_path")
def test_faint_row_is_harmless_in_float32():
    matrix = np.array([[1e-25, 0], [0, 1]], np.float32)
    sweep = make_sweep(matrix, [0, 1], torch.tensor(-1.0), torch.tensor(1.0))
    assert run_sweeps([(sweep, torch.tensor([3.0, 3.0]))])[0].tolist() == [3, 1]


@given(st.integers(0, 1000), st.floats(0.05, 1.95))
def test_sweep_never_moves_away_from_a_feasible_point(seed, relaxation):
    matrix, inside, start = randn(8, 4, seed=seed), randn(4, seed=seed + 1), 5 * randn(4)
    sweep = make_sweep(matrix, range(8), matrix @ inside - 0.1, matrix @ inside, relaxation)
    assert (run_sweeps([(sweep, start)])[0] - inside).norm() <= (start - inside).norm() + 1e-12


def long_jobs():
    matrix = randn(1200, 300)
    halves = [range(600), range(600, 1200)]
    return [(make_sweep(matrix, h, tensor(-1.0), tensor(1.0)), randn(300, seed=1)) for h in halves]


@pytest.mark.usefixtures("two_threads")
def test_strings_run_side_by_side_and_leave_the_setting_alone(monkeypatch):
    jobs = long_jobs()
    alone = [run_sweeps([job])[0] for job in jobs]
    meeting, run_all = threading.Barrier(2, timeout=20), sweeps.run_all

    def after_meeting(tasks, threads):
        run_all([lambda task=task: (meeting.wait(), task()) for task in tasks], threads)

    monkeypatch.setattr(sweeps, "run_all", after_meeting)
    assert all(map(torch.equal, run_sweeps(jobs), alone))
    assert torch.get_num_threads() == 2


@pytest.mark.usefixtures("two_threads")
def test_a_setting_of_one_thread_is_respected(monkeypatch):
    torch.set_num_threads(1)
    seen, run_all = [], sweeps.run_all

    def noting_threads(tasks, threads):
        run_all([lambda t=t: (t(), seen.append(threading.get_ident())) for t in tasks], threads)

    monkeypatch.setattr(sweeps, "run_all", noting_threads)
    run_sweeps(long_jobs())
    assert seen == [threading.get_ident()] * 2
    assert torch.get_num_threads() == 1


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(-9, 9)), max_size=8))
def test_row_norms_add_up_repeated_columns_in_any_order(entries):
    rows = [entries, sorted(entries), sorted(dict(entries).items())]
    columns, values = np.array([entry for row in rows for entry in row], int).reshape(-1, 2).T
    offsets = np.cumsum([0, *map(len, rows)])
    stored = scipy.sparse.csr_array((values.astype(float), columns, offsets), shape=(3, 5))
    assert_close(sfp.Linear(stored).matrix.squared_row_norms(), (stored.toarray() ** 2).sum(1))
