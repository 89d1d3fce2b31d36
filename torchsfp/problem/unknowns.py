"""The unknowns as users hold them, and the flat real vector that stands for them in a solve."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_finite, as_tensor, require_float64
from torchsfp.basics.layout import Layout, Path, at_path, map_tree, path_text

Shape = tuple[int, ...]


class Unknowns:
    """The form of a start: a tensor, a module, or a dict or tuple of those.

    `x` is its flat vector, or a batch of them, and is part of the start's graph. Lists and whole
    numbers take the dtype of the other entries, or else that of the tensors `held` by the maps.
    When `solving`, maps get private copies of modules, whose parameters follow the flat vector.
    """

    def __init__(
        self,
        x0: Any,
        shape: Shape | None = None,
        held: Iterable[Tensor] = (),
        *,
        solving: bool = True,
    ) -> None:
        what = "x0" if solving else "x"
        self._what, self._solving = what, solving
        self.networks: dict[Path, _Network] = {}
        self._typed: dict[Path, Tensor] = {}
        self._placed: list[Tensor] = []
        tree = map_tree(self._entry, x0, _is_tuple_of_unknowns)
        self._skeleton = map_tree(lambda *_: None, x0, _is_tuple_of_unknowns)
        if shape is not None and not isinstance(tree, Tensor):
            raise ValueError(f"shape= is for one tensor, but {what} is a {type(x0).__name__}")
        like = self._like(held)

        def cast(path: Path, tensor: Tensor) -> Tensor:
            dtype = like.dtype.to_complex() if tensor.is_complex() else like.dtype
            return tensor.to(like.device, tensor.dtype if path in self._typed else dtype)

        tree = map_tree(cast, tree)
        item = self._one_item(tree, shape) if isinstance(tree, Tensor) else tree
        self.layout = Layout(item, like, own_precision=True)
        if not self.layout.size:
            raise ValueError(f"{what} has no entries")
        self.x = tree if self.layout.is_flat else self.layout.flatten(tree)
        precisions = (slot.dtype.to_real() for slot in self.layout.slots)
        self.coarsest = min(precisions, key=lambda dtype: dtype.itemsize)
        """The dtype whose rounding limits what a solve can reach."""

    def _entry(self, path: Path, value: Any) -> Any:
        what = self._what + path_text(path)
        if isinstance(value, nn.Module):
            self.networks[path] = network = _Network(value, what)
            return {n: self._entry((*path, n), p) for n, p in network.trainable.items()}
        tensor = as_tensor(value, what)
        if hasattr(value, "dtype") and (tensor.is_floating_point() or tensor.is_complex()):
            self._typed[path] = tensor
        if isinstance(value, Tensor):
            self._placed.append(tensor)
            if path in self._typed and not self._solving:  # reading values would wait for a device
                return tensor
        return as_finite(tensor, what)

    def _like(self, held: Iterable[Tensor]) -> Tensor:
        is_known = self._typed and self._placed
        held = [] if is_known else [t for t in held if t.is_floating_point() or t.is_complex()]
        if len(devices := {t.device for t in self._placed}) > 1:
            raise ValueError(f"{self._what} lies on several devices: {sorted(map(str, devices))}")
        dtypes = [t.dtype.to_real() for t in self._typed.values() or held] or [torch.float64]
        device = next((t.device for t in (*self._placed, *held)), "cpu")
        if self._solving:
            require_float64(torch.device(device))
        return torch.empty(0, dtype=max(dtypes, key=lambda d: d.itemsize), device=device)

    def _one_item(self, x: Tensor, shape: Shape | None) -> Tensor:
        given = tuple(x.shape)
        # A problem can be evaluated over any leading axes, but solved only over one.
        batch_axes = range(2 if self._solving else x.ndim + 1)
        if shape is None and (x.ndim - 1 not in batch_axes or not x.numel()):
            raise ValueError(
                f"{self._what} must be a vector or a batch of vectors, not shape {given}"
                + f"; for one unknown of that shape, give Problem(shape={given})" * bool(x.numel())
            )
        shape = given[-1:] if shape is None else shape
        extra = x.ndim - len(shape)
        if extra not in batch_axes or given[extra:] != shape or not x.numel():
            raise ValueError(
                f"{self._what} must have the problem's shape {shape}, or that behind one batch "
                f"axis, not {given}"
            )
        return x[(0,) * extra] if extra else x

    def for_maps(self, x: Tensor) -> Any:
        """What a map gets for the flat vector `x`."""
        return self._restored(x, _Network.holding if self._solving else lambda n, _: n.module)

    def for_user(self, x: Tensor) -> Any:
        """What a result or a callback shows: the same, but a state dict for each module."""
        return self._restored(x, _Network.state_dict)

    def as_start(self, x: Tensor) -> Any:
        """A start of the same form at `x`. Each module is a copy."""
        return self._restored(x.detach(), _Network.loaded)

    def _restored(self, x: Tensor, convert: Callable[["_Network", Any], Any]) -> Any:
        tree = self.layout.unflatten(x)
        if not self.networks:
            return tree

        def entry(path: Path, _: None) -> Any:
            value = at_path(tree, path)
            return convert(self.networks[path], value) if path in self.networks else value

        return map_tree(entry, self._skeleton)

    def entries(self, x: Tensor) -> Tensor:
        """The vector that a matrix acts on: complex, if the unknowns are."""
        if not self.layout.is_complex:
            return x
        tree = self.layout.unflatten(x)
        pieces = [at_path(tree, s.path).reshape(*x.shape[:-1], -1) for s in self.layout.slots]
        return torch.cat(pieces, -1)


def _is_tuple_of_unknowns(value: Any) -> bool:
    """A tuple of numbers is a vector, and one of equal lists or arrays a batch, as in NumPy."""
    if not isinstance(value, tuple | list):
        return False
    if any(isinstance(item, nn.Module | Mapping) for item in value):
        return True
    if isinstance(value, list):
        return len({item.shape for item in value if isinstance(item, Tensor)}) > 1
    if any(isinstance(item, Tensor) or _is_tuple_of_unknowns(item) for item in value):
        return True
    return hasattr(value, "_fields") or len({np.shape(item) for item in value}) > 1


class _Network:
    """A module whose trainable parameters are unknowns. Tied ones count once."""

    def __init__(self, module: nn.Module, what: str) -> None:
        self.module = module
        self.trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
        if any(map(nn.parameter.is_lazy, self.trainable.values())):
            raise ValueError(f"{what} has lazy parameters; call it once before the solve")
        if not self.trainable:
            raise ValueError(f"{what} has no trainable parameters")
        self._names = {id(parameter): name for name, parameter in self.trainable.items()}

    @functools.cached_property
    def _twin(self) -> tuple[nn.Module, list[tuple[Any, str, str]]]:
        """A private copy, and each place in it that holds an unknown."""
        module, twin, places = self.module, self._copy({}), []
        for path, parameter in module.named_parameters(remove_duplicate=False):
            if id(parameter) in self._names:
                *parents, key = path.split(".")
                owner = functools.reduce(getattr, parents, twin)
                # Setting the attribute would accept only a Parameter, which has no graph.
                places.append((vars(owner)["_parameters"], key, self._names[id(parameter)]))
        return twin, places

    def holding(self, values: dict[str, Tensor]) -> nn.Module:
        twin, places = self._twin
        for parameters, key, name in places:
            parameters[key] = values[name]
        return twin

    def loaded(self, values: dict[str, Tensor]) -> nn.Module:
        new = {id(self.trainable[name]): nn.Parameter(v.clone()) for name, v in values.items()}
        return self._copy(new)

    def _copy(self, replaced: dict[int, Any]) -> nn.Module:
        module = self.module
        # Parameters need no copy, and torch refuses to copy a tensor that is part of a graph.
        derived = (v for m in module.modules() for v in vars(m).values() if isinstance(v, Tensor))
        shared = [*module.parameters(), *(tensor for tensor in derived if not tensor.is_leaf)]
        try:
            return copy.deepcopy(module, {id(tensor): tensor for tensor in shared} | replaced)
        except torch.OutOfMemoryError:
            raise
        except (TypeError, RuntimeError) as error:
            raise TypeError(f"a module in x0 must allow copy.deepcopy: {error}") from error

    def state_dict(self, values: dict[str, Tensor]) -> dict[str, Any]:
        """Whole, with buffers and frozen parameters, so that it loads strictly."""
        state = self.module.state_dict(keep_vars=True)
        for key, held in state.items():
            if id(held) in self._names:
                state[key] = values[self._names[id(held)]]
            elif isinstance(held, Tensor):
                state[key] = held.detach()
        return state
