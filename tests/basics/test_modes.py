"""What a real card, or a forked process, would make of a solve."""

import gc
import os
import subprocess
import sys
import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsfp as sfp
from tests.helpers import assert_close, randn, slabs, tensor
from torchsfp.derivatives.vectorized import Vectorized

BACKENDS = torch.backends


def fit(function, **options):
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.2), function))
    return sfp.minimize(lambda x: x @ x, problem, torch.ones(2).double(), **options)


@pytest.mark.parametrize("method", [None, sfp.AugmentedLagrangian()])
@pytest.mark.parametrize("call", [1, 2, 3, 4, 5, 6, 8, 10, 12])
def test_running_out_of_memory_is_never_hidden(call, method):
    calls = iter(range(1, 10**6))

    def function(x):
        if next(calls) == call:
            raise torch.OutOfMemoryError("out of memory")
        return x.sinh()

    with pytest.raises(torch.OutOfMemoryError):
        fit(function, method=method)


def test_fewer_backward_passes_go_at_once_where_memory_is_short():
    class Short(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if function is torch.ops.aten.mul.Tensor and result.numel() > 10 * 100:
                raise torch.OutOfMemoryError
            return result

    vectorized, weights, vectors = Vectorized(), randn(100, 1), randn(50, 1)
    with Short():
        found = vectorized(lambda v: (weights * v).sum(0), vectors)
    assert vectorized.works
    assert_close(found, weights.sum() * vectors)


def precisions():
    homes = BACKENDS.cuda.matmul, BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn, BACKENDS.mkldnn.matmul
    return [home.fp32_precision for home in homes]


@pytest.mark.parametrize("flags", ["older", "medium", "newer"])
def test_tf32_is_off_during_a_solve_and_back_after_it(flags):
    seen = set()

    def function(x):
        seen.update(precisions())
        if flags != "newer":
            assert not (BACKENDS.cuda.matmul.allow_tf32 or BACKENDS.cudnn.allow_tf32)
        return x.sinh()

    try:
        if flags == "newer":
            BACKENDS.cuda.matmul.fp32_precision, BACKENDS.cudnn.rnn.fp32_precision = "tf32", "ieee"
        else:
            torch.set_float32_matmul_precision("high" if flags == "older" else flags)
        before = precisions()
        assert fit(function).optimal
        assert (seen, precisions()) == ({"ieee"}, before)
        assert flags == "newer" or (BACKENDS.cuda.matmul.allow_tf32 and BACKENDS.cudnn.allow_tf32)
    finally:
        torch.set_float32_matmul_precision("highest")
        BACKENDS.cudnn.allow_tf32 = True


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_recurrent_map_solves_without_cudnn(kind, dtype):
    torch.manual_seed(0)
    layer, enabled = kind(3, 2).to(dtype).eval(), set()
    layer.register_forward_hook(lambda *_: enabled.add(BACKENDS.cudnn.enabled))
    wanted = layer(randn(4, 3).to(dtype))[0].detach()
    enabled.clear()
    problem = sfp.Problem(sfp.Constraint(sfp.Point(wanted), lambda x: layer(x)[0]), shape=(4, 3))
    start = torch.zeros(4, 3, dtype=dtype)
    assert sfp.solve(problem, start).status == "feasible"
    assert sfp.minimize(lambda x: x.square().sum(), problem, start).optimal
    assert enabled == {False} and BACKENDS.cudnn.enabled


def test_a_float32_matrix_is_not_cast_for_each_product(device_path):
    matrix, lower, upper = slabs(200, 30, width=0.0)
    casts = []

    class Casts(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if function is torch.ops.aten._to_copy.default and result.numel() == matrix.numel():
                casts.append(weakref.ref(result))
            return result

    problem = sfp.Problem(sfp.Constraint(sfp.Box(lower, upper + 1e-3), matrix.float().to_sparse()))
    counts = []
    with Casts():
        sfp.solve(
            problem,
            tensor([0.0] * 30),
            sfp.CQ(),
            max_iter=30,
            callbacks=lambda _: counts.append(len(casts)),
        )
    assert counts[-1] == counts[5] > 0
    gc.collect()
    assert not any(cast() is not None for cast in casts)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_that_is_forked_after_a_solve_can_solve():
    script = """
import multiprocessing, torch, torchsfp as sfp
torch.set_num_threads(2)
def solve():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.5), torch.tanh))
    assert sfp.solve(problem, torch.zeros(100_000)).status == "feasible"
solve()
child = multiprocessing.get_context("fork").Process(target=solve, daemon=True)
child.start()
child.join(60)
assert child.exitcode == 0 and torch.get_num_threads() == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)
