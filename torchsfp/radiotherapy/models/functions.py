"""Calling a user's function: its arguments by their names, and errors that name it."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.matrices import SETTINGS

NO_FRACTIONS = (
    "needs the number of fractions, which the case does not give; add --fractions N, "
    "or fractions=N to plan, evaluate or Case"
)
FAINTEST = 1e-3
"""In Gy. A root has no finite slope at zero, so slopes are taken at no less than this dose."""


class NotFinite(ValueError):
    """A user's function gave NaN or infinity. A line search answers with a shorter step."""


class UserFunction:
    """`function(dose, ...)`, which also gets those of `offered` that it names.

    Attributes:
        inputs: Those names.
        fault: The first `NotFinite` that it raised.
    """

    def __init__(self, function: Any, title: str, case: Case, offered: Collection[str]) -> None:
        if not callable(function) or isinstance(function, type):
            cure = "call the class to make one" if callable(function) else "it cannot be called"
            raise ValueError(f"{title} must be a function, not {function!r:.60}: {cure}")
        self.function, self.title = function, title
        self.inputs: list[str] = []
        self.settings: dict[str, Any] = {}
        self.fault: NotFinite | None = None
        for parameter in _after_the_dose(function):
            name, is_needed = parameter.name, parameter.default is parameter.empty
            if parameter.kind == parameter.VAR_KEYWORD:
                self.inputs += [each for each in offered if each not in self.inputs]
            elif name in offered:
                self.inputs.append(name)
            elif name == "rbe" or (name == "fractions" and is_needed):
                if getattr(case, name) is None:
                    raise ValueError(f"{title} {NO_FRACTIONS}")
                self.settings[name] = getattr(case, name)
            elif is_needed:
                raise ValueError(
                    f"{title} asks for {name!r}, which the case does not give; after the dose it "
                    f"can have {', '.join([*offered, *SETTINGS])}"
                )

    def __call__(self, dose: Tensor, *inputs: Tensor) -> Any:
        named = dict(zip(self.inputs, (values.clone() for values in inputs), strict=True))
        try:
            return self.function(dose.clone(), **named, **self.settings)  # it may work in place
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            raise ValueError(f"{self.title} raised {type(error).__name__}: {error}") from error

    def not_finite(self, value: Tensor, where: str) -> NotFinite:
        error = NotFinite(f"{self.title} returned {'NaN' if value.isnan() else 'infinity'} {where}")
        self.fault = self.fault or error
        return error

    def has_no_gradient(self) -> ValueError:
        return ValueError(
            f"{self.title} has no gradient to plan with; write it in torch operations, with no "
            ".item(), .numpy() or .detach(), and a sigmoid in place of a comparison"
        )


def _after_the_dose(function: Any) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # torch's own functions have none
        return []
    return [p for p in list(signature.parameters.values())[1:] if p.kind != p.VAR_POSITIONAL]


def opaque(method: Callable[..., Tensor]) -> Any:
    """To `minimize`, which looks for kinks among an objective's torch calls, it is one call."""
    return torch.overrides.wrap_torch_function(lambda *arguments: arguments)(method)


def gradients(function: Callable[..., Any], inputs: Sequence[Tensor]) -> list[Tensor] | None:
    """Of the sum of its values. None if autograd sees no path from any of the inputs."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = [values.detach().clone().requires_grad_() for values in inputs]
        value = function(*leaves)
        if not isinstance(value, Tensor) or not value.requires_grad:
            return None
        return list(torch.autograd.grad(value.sum(), leaves, materialize_grads=True))
