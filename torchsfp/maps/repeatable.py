"""Making sure that a map is a function: the same input gives the same image, and leaves no trace.

A solve on anything else can end as `feasible` at a point that is not.
"""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.layout import leaves
from torchsfp.basics.modes import avoid_cudnn

# A larger tensor is watched, but not copied, so a change to it cannot be undone.
_MOST_ENTRIES_TO_COPY = 2**22


class NotRepeatable(ValueError):
    """The message names the cure."""


def checked_call(call: Callable[[], Any], roots: Any, device: torch.device) -> Any:
    """What `call` returns. Modules that are not among the `roots` are found as they run.

    A first call may fill a cache or seed a generator, so it is the second that must change nothing.
    """
    states: dict[int, _ModuleState] = {}
    thread, seeds = threading.get_ident(), _random_state(device)

    def watch(module: Any, *_: Any) -> None:
        if threading.get_ident() == thread and id(module) not in states:
            for part in module.modules():
                if isinstance(part, nn.RNNBase):
                    avoid_cudnn()
                if id(part) not in states and not type(part).__module__.startswith("torchsfp."):
                    states[id(part)] = _ModuleState(part)

    for _, root in leaves(roots):
        if isinstance(owner := getattr(root, "__self__", root), nn.Module):
            watch(owner)
    try:
        with nn.modules.module.register_module_forward_pre_hook(watch), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.* global hooks")
            image = call()
        first = [y.detach().clone() for _, y in leaves(image) if isinstance(y, Tensor)]
        settled, drawn = [_ModuleState(s.module) for s in states.values()], _random_state(device)
        second = [y.detach() for _, y in leaves(call()) if isinstance(y, Tensor)]
        draws = not all(map(torch.equal, drawn, _random_state(device)))
        _judge(settled, draws, len(first) != len(second) or any(map(_differ, first, second)))
    except Exception:
        for state in states.values():
            state.restore()
        _set_random_state(device, seeds)
        raise
    return image


def _judge(states: list["_ModuleState"], draws: bool, differs: bool) -> None:
    for state in states:
        if name := state.changed():
            kind = type(state.module).__name__
            cure = "call .eval() on the module" if state.module.training else "stop it doing so"
            raise NotRepeatable(
                f"the map changes its own state ({kind}.{name}) each time that it is called; {cure}"
            )
    training = [type(s.module).__name__ for s in states if s.module.training]
    culprit = next((name for name in training if "Dropout" in name or name == "RReLU"), None)
    if draws and (differs or culprit):
        if training:
            cause = f"{culprit or training[0]} is in training mode; call .eval() on the module, and"
        else:
            cause = "it draws from torch's generator;"
        raise NotRepeatable(f"the map is random: {cause} draw any noise once, outside the map")
    if differs:
        raise NotRepeatable(
            "the map gave two values for one input, so it is random or keeps a state between "
            "calls; draw any noise once, outside the map, and call .eval() on its modules"
        )
    if draws:
        message = (
            "a map draws random numbers, so the result may not hold when it is called again; draw "
            "them once, outside the map, and call .eval() on its modules"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _differ(first: Tensor, second: Tensor) -> bool:
    """By more than the order of a parallel sum explains."""
    if first.shape != second.shape:
        return True
    if torch.equal(first, second):
        return False
    if not (first.is_floating_point() or first.is_complex()):
        return True
    gap, size = ((v.abs().nan_to_num(0.0, 0.0)).amax() for v in (first - second, first))
    return bool(gap > 200 * torch.finfo(first.dtype).eps * size)


class _ModuleState:
    """One module's own attributes, parameters and buffers."""

    def __init__(self, module: nn.Module) -> None:
        self.module, self.attributes = module, dict(vars(module))
        self.was_lazy = any(map(nn.parameter.is_lazy, module.parameters(recurse=False)))
        self.tensors = self._tensors()
        self.versions = {name: _version(tensor) for name, tensor in self.tensors.items()}
        self.copies = {
            name: tensor.detach().clone()
            for name, tensor in self.tensors.items()
            if tensor.layout == torch.strided and tensor.numel() <= _MOST_ENTRIES_TO_COPY
        }

    def _tensors(self) -> dict[str, Tensor]:
        module = self.module
        named = (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False))
        plain = ((name, v) for name, v in vars(module).items() if isinstance(v, Tensor))
        return {name: t for name, t in (*named, *plain) if not nn.parameter.is_lazy(t)}

    def _has_changed(self, name: str, tensor: Tensor) -> bool:
        if name not in self.copies:
            return tensor is not self.tensors.get(name) or _version(tensor) != self.versions[name]
        copy = self.copies[name]
        return copy.shape != tensor.shape or bool(((copy != tensor) & (copy == copy)).any())

    def changed(self) -> str | None:
        """A plain attribute may be a mere record of the last call, so only its effect counts."""
        held = ((name, t) for name, t in self._tensors().items() if name not in vars(self.module))
        return next((name for name, tensor in held if self._has_changed(name, tensor)), None)

    def restore(self) -> None:
        if not self.was_lazy:  # its weights cannot be taken back, and the attributes go with them
            vars(self.module).update(self.attributes)
        now = self._tensors()
        for name, tensor in self.tensors.items():
            if now.get(name) is not tensor:
                setattr(self.module, name, tensor)
            if name in self.copies and self._has_changed(name, tensor):
                tensor.data.copy_(self.copies[name])


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _random_state(device: torch.device) -> list[Tensor]:
    own = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *own]


def _set_random_state(device: torch.device, states: list[Tensor]) -> None:
    torch.set_rng_state(states[0])
    for state in states[1:]:
        torch.get_device_module(device).set_rng_state(state, device)
