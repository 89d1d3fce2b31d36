import pytest
import torch

import torchsfp as sfp
from tests.helpers import every_solver, mixed_problem, randn, slab_problem, slabs


class Killed(BaseException):
    pass


def kill_at(iteration):
    def callback(run):
        if run.iteration == iteration:
            raise Killed

    return callback


@every_solver
@pytest.mark.parametrize("shape", [(6,), (4, 6)])
def test_a_run_killed_again_and_again_makes_the_same_iterates(solver, shape, tmp_path):
    x0 = randn(*shape)
    if x0.ndim == 2:  # an item that ends at once, and so leaves the batch
        x0[1] = sfp.solve(mixed_problem(), x0[1]).x
    unbroken = sfp.solve(mixed_problem(), x0, solver, max_iter=12)
    for iteration in (0, 1, 2, 7, None):
        callbacks = [sfp.Checkpoint(tmp_path / "run.pt", seconds=0), kill_at(iteration)]
        try:
            resumed = sfp.solve(mixed_problem(), x0, solver, max_iter=12, callbacks=callbacks)
        except Killed:
            continue
    assert torch.equal(resumed.x, unbroken.x)
    assert resumed.status == unbroken.status
    assert torch.equal(resumed.history["proximity"], unbroken.history["proximity"])


def test_a_resumed_run_does_not_repeat_its_work(tmp_path):
    seen = []
    for max_iter in (3, 5):
        options = {
            "checkpoint": tmp_path / "run.pt",
            "callbacks": [lambda r: seen.append(r.iteration)],
        }
        sfp.solve(mixed_problem(), randn(6), sfp.CQ(), max_iter=max_iter, **options)
    assert seen == [0, 1, 2, 3, 3, 4, 5]
    saved = torch.load(tmp_path / "run.pt", weights_only=True)
    assert (saved["version"], saved["iteration"]) == (3, 5)


def test_a_write_that_dies_halfway_leaves_the_earlier_file(tmp_path, monkeypatch):
    def half(contents, file):
        file.write(b"PK")
        raise Killed

    path = tmp_path / "run.pt"
    sfp.solve(mixed_problem(), randn(6), sfp.CQ(), max_iter=3, checkpoint=path)
    earlier = path.read_bytes()
    monkeypatch.setattr(torch, "save", half)
    with pytest.raises(Killed):
        sfp.solve(mixed_problem(), randn(6), sfp.CQ(), max_iter=5, checkpoint=path)
    assert path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]


def attempt(path, entry=0.0, bound=0.0, bend=torch.tanh, start=0.0, solver=None, tol=None):
    matrix, lower, upper = slabs()
    matrix[3, 2] += entry
    constraints = slab_problem(matrix, lower, upper + bound).constraints
    problem = sfp.Problem([*constraints, sfp.Constraint(sfp.Box(upper=0.9), bend)])
    return sfp.solve(problem, randn(5) + start, solver, tol=tol, max_iter=2, checkpoint=path)


@pytest.mark.parametrize(
    "change",
    [
        {"entry": 1e-6},
        {"bound": 1e-12},
        {"bend": torch.sin},
        {"start": 1e-12},
        {"solver": sfp.LBFGS(3)},
        {"tol": 1e-3},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(change, tmp_path):
    path = tmp_path / "run.pt"
    attempt(path)
    earlier = path.read_bytes()
    with pytest.raises(ValueError, match=r"another problem|other settings"):
        attempt(path, **change)
    assert path.read_bytes() == earlier


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "damaged"),
        (lambda path: torch.save(torch.nn.Linear(1, 1), path), "not a checkpoint"),
        (lambda path: torch.save({"x": 1}, path), "not a torchsfp checkpoint"),
        (lambda path: torch.save(torch.load(path) | {"version": 99}, path), "newer torchsfp"),
    ],
)
def test_other_files_are_refused(damage, cause, tmp_path):
    attempt(tmp_path / "run.pt")
    damage(tmp_path / "run.pt")
    with pytest.raises(ValueError, match=cause):
        attempt(tmp_path / "run.pt")
