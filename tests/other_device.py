"""A stand-in for a GPU: tensors that compute on the CPU, but may not meet those that are there.

They report the device `OTHER`. So they take the path for other devices, and a tensor that was left
on the host, or a call of `numpy()`, fails as it would with CUDA.
"""

import contextlib
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

OTHER = torch.device("meta")
aten = torch.ops.aten
_TAKE_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Held(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        is_strided = host.layout == torch.strided
        view = (
            {"strides": host.stride(), "storage_offset": host.storage_offset()}
            if is_strided
            else {}
        )
        held = Tensor._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=OTHER, **view
        )
        held.host = host
        return held

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _computed(function, args, kwargs or {})


def _computed(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
    is_held = any(isinstance(tensor, Held) for tensor in tensors)
    if not is_held and kwargs.get("device") != OTHER:
        return function(*args, **kwargs)
    if function.overloadpacket in _TAKE_HOST_INDICES:
        tensors = [args[0], *args[2:3]]
    has_strays = any(not isinstance(tensor, Held) and tensor.ndim for tensor in tensors)
    if is_held and has_strays and function is not aten.copy_.default:
        raise RuntimeError(f"{function} got tensors on two devices")
    stays = (kwargs.get("device") or OTHER) == OTHER
    host_args, host_kwargs = tree_map_only(Held, lambda held: held.host, (args, kwargs))
    if "device" in kwargs:
        host_kwargs["device"] = torch.device("cpu")
    result = function(*host_args, **host_kwargs)
    is_in_place = function._schema.is_mutable and result is host_args[0]
    if is_in_place and args[0].shape == result.shape:
        return args[0]
    if not stays:
        return result
    return return_and_correct_aliasing(function, args, kwargs, tree_map_only(Tensor, Held, result))


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _computed(function, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Those that reach the data without an operator."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        first = args[0] if args else None
        if isinstance(first, Held):
            if name == "numpy" and not kwargs.get("force"):
                raise TypeError("numpy() of a tensor on another device")
            if name in ("numpy", "tolist", "data_ptr", "__format__", "__repr__"):
                return function(first.host, *args[1:], **kwargs)
            if name == "new_tensor":
                return torch.tensor(args[1], dtype=kwargs.get("dtype", first.dtype)).to(OTHER)
            if name in ("__getitem__", "__setitem__"):
                args = (first, *tree_map_only(list, torch.tensor, args[1:], is_leaf=_is_list))
            if name == "__setitem__" and not isinstance(args[2], Tensor):
                args = (*args[:2], first.new_full((), args[2]))
            if name == "sparse_csr_tensor":
                parts = (part.host for part in args[:3])
                return Held(function(*parts, *args[3:], **{**kwargs, "device": "cpu"}))
        if name in ("tensor", "as_tensor") and kwargs.get("device") == OTHER:
            made = (
                first
                if isinstance(first, Tensor)
                else function(*args, **kwargs | {"device": "cpu"})
            )
            return made.to(OTHER, kwargs.get("dtype") or made.dtype)
        return function(*args, **kwargs)


def _is_list(value):
    return isinstance(value, list)


class _Generator:
    """The stand-in draws from the CPU's."""

    @staticmethod
    def get_rng_state(device):
        return torch.get_rng_state()


@contextlib.contextmanager
def other_device():
    with (
        mock.patch("torch.get_device_module", lambda device: _Generator),
        mock.patch("torchsfp.radiotherapy.planning.planner.as_device", torch.device),
        _Operators(),
        _Functions(),
    ):
        yield OTHER
