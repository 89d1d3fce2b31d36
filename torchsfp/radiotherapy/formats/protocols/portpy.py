"""Goals from PortPy's clinical criteria."""

import re
from dataclasses import replace
from typing import Any

from torchsfp.radiotherapy.formats.protocols.entries import NoGoal, amount, entry, protocol_goal
from torchsfp.radiotherapy.formats.protocols.markup import foreign_json
from torchsfp.radiotherapy.formats.protocols.portpy_regions import (
    definition,
    is_open_to_order,
    spelt_out,
)
from torchsfp.radiotherapy.goals.errors import remark
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import Quantity
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.prescriptions import prescribe
from torchsfp.radiotherapy.goals.readings import as_meant, warn_of

_DOSES, _VOLUMES = {"dose_gy": "Gy", "dose_perc": "%"}, {"volume_cc": "cc", "volume_perc": "%"}
# By a criterion's type: the metric, the keys of its argument, and those of its limit.
_TYPES: dict[str, tuple[str, dict[str, str], dict[str, str]]] = {
    "max_dose": ("Max", {}, _DOSES),
    "min_dose": ("Min", {}, _DOSES),
    "mean_dose": ("Mean", {}, _DOSES),
    "dose_volume_V": ("V", _DOSES, _VOLUMES),
    "dose_volume_D": ("D", _VOLUMES, _DOSES),
}
_FROM_THE_COLD_END = {"V": "CV", "D": "DC"}
_PRIORITIES = {"limit": 1, "goal": 2}
_SIGNS = {"upper": "<=", "lower": ">="}
_PARTS = ("parameters", "constraints")
_NAME_KEYS, _SIDE_KEYS = ("structure_name", "struct"), ("bound_type", "constraint_type")
_KNOWN = {"type", "name", "structure_def", "coldest", "weight", *_NAME_KEYS, *_SIDE_KEYS}
_COURSE = ("pres_per_fraction_gy", "num_of_fractions")


def read_criteria(root: Any, name: str, prescription: float | None) -> list[Goal | Objective]:
    listed = root.get("criteria") if isinstance(root, dict) else None
    if not isinstance(listed, list) or not any(
        isinstance(c, dict) and _PARTS[0] in c for c in listed
    ):
        raise foreign_json(root)
    criteria = [_flat(each, f"criterion {k}") for k, each in enumerate(listed, 1)]
    stated = ((_name(each), definition(each.get("structure_def", ""))) for each in criteria)
    definitions = {structure: text for structure, text in stated if structure and text}
    goals: list[Goal] = []
    doubts: list[str] = []
    for k, criterion in enumerate(criteria, 1):
        with entry(source := f"{name}, criterion {k}", _name(criterion), doubts):
            goals += _goals(criterion, definitions, source, doubts)
    if not goals:
        raise ValueError(f"the criteria hold no goal that can be used. {' '.join(doubts)}")
    dose, fractions = (amount(root.get(key) or 0, key) for key in _COURSE)
    if own := float(dose * fractions):
        if prescription not in (None, own):
            doubts.append(f"{name}: it is written for {own:g} Gy, not for the given prescription.")
        prescription = own if prescription is None else prescription
    warn_of(dict.fromkeys(doubts))
    return prescribe([goal.noting(*doubts) for goal in goals], [], prescription)


def _flat(criterion: Any, place: str) -> dict[str, Any]:
    """All of a criterion's keys that have a value. Files differ in which part holds which."""
    parts: list[Any] = (
        [criterion.get(k) or {} for k in _PARTS] if isinstance(criterion, dict) else [None]
    )
    if not all(isinstance(part, dict) for part in parts):
        raise ValueError(f"{place} must be an object, as must its parameters and constraints")
    flat: dict[str, Any] = {}
    for key, value in (pair for part in (criterion, *parts) for pair in part.items()):
        if key not in _PARTS and value is not None:
            if key in flat and flat[key] != value:
                raise ValueError(f"{place} gives two values for {key[:40]!r}")
            flat[key] = value
    return flat


def _goals(
    criterion: dict[str, Any], definitions: dict[str, str], source: str, doubts: list[str]
) -> list[Goal]:
    if (kind := str(criterion.get("type", criterion.get("name")))) not in _TYPES:
        raise NoGoal(f"its type {kind[:40]!r} is unknown")
    metric, arguments, limits = _TYPES[kind]
    given = [_quantity(criterion, key, unit) for key, unit in arguments.items() if key in criterion]
    if arguments and len(given) != 1:
        raise ValueError(f"{kind} needs one of {' and '.join(arguments)}")
    sides = {str(criterion[key]).lower() for key in _SIDE_KEYS if key in criterion}
    if len(sides) > 1 or not sides <= set(_SIGNS):
        raise ValueError("its bound_type must be upper or lower")
    sign = _SIGNS[sides.pop() if sides else "lower" if metric == "Min" else "upper"]
    if criterion.get("coldest", False) not in (True, False):
        raise ValueError("coldest must be true or false")
    if criterion.get("coldest"):
        metric = _FROM_THE_COLD_END.get(metric, metric)
    name = _name(criterion)
    bounds = {
        f"{a}_{b}": (level, unit) for a, level in _PRIORITIES.items() for b, unit in limits.items()
    }
    if unknown := [key[:40] for key in criterion if key not in {*_KNOWN, *arguments, *bounds}]:
        doubts.append(remark(source, name, f"{kind} is read without its {', '.join(unknown)}"))
    own = definition(criterion.get("structure_def", ""))
    region = spelt_out(name, definitions | {name: own} if own else definitions)
    # The case's own structure of that name stands in where the definition's parts are missing.
    aliases = (name,) if name and region != name else ()
    if is_open_to_order(region):
        doubts.append(remark(source, name, f"in {region}, margins bind first, and then &"))
    goals = []
    for key, (level, unit) in bounds.items():
        if key in criterion:
            limit, at = _quantity(criterion, key, unit), next(iter(given), None)
            goal = protocol_goal(region, metric, sign, limit, at, source)
            goals.append(as_meant(replace(goal, priority=level, aliases=aliases)))
    if not goals:
        raise NoGoal("it sets no limit and no goal")
    return goals


def _name(criterion: dict[str, Any]) -> str:
    return next((str(criterion[key]).strip() for key in _NAME_KEYS if key in criterion), "")


def _quantity(criterion: dict[str, Any], key: str, unit: str) -> Quantity:
    """A dose in Gy may be written as a multiple, such as `1.1*prescription_gy`."""
    share = re.fullmatch(r"(?:([\d.]+) ?\* ?)?prescription_gy", str(criterion[key]).strip())
    if share and unit == "Gy":
        return Quantity(amount(share[1] or 1, key).scaleb(2), "%")
    return Quantity(amount(criterion[key], key), unit)
