"""The metrics and the dose model that the command's arguments name.

The file of `--functions` is the only code that is ever run for a user.
"""

import sys
import traceback
import types
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchsfp.radiotherapy.models.fractionation import BED, EQD2
from torchsfp.radiotherapy.models.rbe import LinearQuadratic, McNamara, Wedenberg

_WITH_ALPHA_BETA: dict[str, Any] = {
    "wedenberg": Wedenberg,
    "mcnamara": McNamara,
    "eqd2": EQD2,
    "bed": BED,
}
_MODULE = "torchsfp_functions"


def chosen_functions(args: Namespace) -> dict[str, Any]:
    """The arguments `metrics`, `dose_model` and `fractions` of `plan` and `evaluate`."""
    defined = {} if args.functions is None else _run(args.functions)
    name = args.dose_model
    is_own = name is None or name in defined
    if args.alpha_beta is not None and (is_own or name.lower() not in _WITH_ALPHA_BETA):
        raise ValueError(f"--alpha-beta is only for --dose-model {', '.join(_WITH_ALPHA_BETA)}")
    model = defined.get(name or "dose_model") if is_own else None
    model = model if is_own else _built_in(name, args.alpha_beta, args.functions)
    if args.functions is not None and "metrics" not in defined and (model is None or not is_own):
        raise ValueError(
            f"nothing in {args.functions} is used: define metrics = {{'Name': function}} or "
            "dose_model there, or name one of its functions with --dose-model"
        )
    return {"metrics": defined.get("metrics"), "dose_model": model, "fractions": args.fractions}


def _built_in(name: str, alpha_beta: float | None, file: Path | None) -> Any:
    if name.lower() == "linear-quadratic":
        return LinearQuadratic()
    if (kind := _WITH_ALPHA_BETA.get(name.lower())) is None:
        raise ValueError(
            f"unknown dose model {name!r}; choose {', '.join(_WITH_ALPHA_BETA)}, linear-quadratic, "
            f"or a function in {file or 'the file of --functions'}"
        )
    if alpha_beta is None and kind in (EQD2, BED):
        raise ValueError(f"--dose-model {name} needs --alpha-beta")
    return kind(alpha_beta)


def _run(path: Path) -> dict[str, Any]:
    """As a module, which may import the files beside it."""
    source = path.read_bytes()
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.append(str(path.resolve().parent))
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{place} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.resolve().parent))
    return vars(module)
