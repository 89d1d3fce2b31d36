"""Restate the objectives and constraints in `cst`, as goals and as matRad's own problem.

A constraint becomes the goals that hold exactly when it does, and an objective the goals that
hold exactly when its cost is zero. The problem has the same constraints, and the costs themselves.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.expressions import region_voxels
from torchsfp.radiotherapy.case.regions import distinct_names
from torchsfp.radiotherapy.formats.mat.values import (
    Opaque,
    elements,
    field,
    number,
    numbers,
    text,
)
from torchsfp.radiotherapy.formats.matrad.cst import Structure, trimmed_by
from torchsfp.radiotherapy.formats.matrad.dose_scale import DoseScale
from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.notation import parse_goals
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.penalties import Penalty, StoredProblem


def _within(metric: str, low: float, high: float, unit: str = "Gy") -> list[str]:
    """Both bounds, without those that cannot bind."""
    ceiling = 100 if unit == "%" else math.inf
    lower = [f"{metric} >= {low:.12g} {unit}"] if low > 0 else []
    return lower + ([f"{metric} <= {high:.12g} {unit}"] if high < ceiling else [])


def _every_voxel(low: float, high: float) -> list[str]:
    return _within("Min", low, math.inf) + _within("Max", 0, high)


def _aimed_at(metric: str, dose: float) -> list[str]:
    return _within(metric, dose, dose) if dose > 0 else [f"minimize {metric}"]


def _eud(exponent: float) -> str:
    return f"gEUD(a={exponent:.12g})"


# For each class: how many numbers it takes, and the statements that they give.
_Restate = Callable[..., list[str]]
_OBJECTIVES: dict[str, tuple[int, _Restate]] = {
    "SquaredDeviation": (1, lambda dose: _every_voxel(dose, dose)),
    "SquaredOverdosing": (1, lambda dose: _every_voxel(0, dose)),
    "SquaredUnderdosing": (1, lambda dose: _every_voxel(dose, math.inf)),
    "MeanDose": (1, lambda dose: _aimed_at("Mean", dose)),
    "EUD": (2, lambda dose, exponent: _aimed_at(_eud(exponent), dose)),
    "MaxDVH": (2, lambda dose, volume: _within(f"D{volume:.12g}%", 0, dose)),
    "MinDVH": (2, lambda dose, volume: _within(f"D{volume:.12g}%", dose, math.inf)),
}
_CONSTRAINTS: dict[str, tuple[int, _Restate]] = {
    "MinMaxDose": (2, _every_voxel),
    "MinMaxMeanDose": (2, lambda low, high: _within("Mean", low, high)),
    "MinMaxEUD": (3, lambda exponent, low, high: _within(_eud(exponent), low, high)),
    "MinMaxDVH": (3, lambda dose, low, high: _within(f"V{dose:.12g}Gy", low, high, "%")),
}
# matRad 2.1's types, as today's classes. A parameter is a constant or the name of a field;
# "doses" stands for the two numbers that `dose` holds in a constraint with both bounds.
_OLD_TYPES: dict[str, tuple[str, list[str | float]]] = {
    "square deviation": ("SquaredDeviation", ["dose"]),
    "square overdosing": ("SquaredOverdosing", ["dose"]),
    "square underdosing": ("SquaredUnderdosing", ["dose"]),
    "mean": ("MeanDose", [0]),
    "EUD": ("EUD", [0, "EUD", 1]),
    "max DVH objective": ("MaxDVH", ["dose", "volume"]),
    "min DVH objective": ("MinDVH", ["dose", "volume"]),
    "min dose constraint": ("MinMaxDose", ["dose", math.inf]),
    "max dose constraint": ("MinMaxDose", [0, "dose"]),
    "min mean dose constraint": ("MinMaxMeanDose", ["dose", math.inf]),
    "max mean dose constraint": ("MinMaxMeanDose", [0, "dose"]),
    "min max mean dose constraint": ("MinMaxMeanDose", ["doses"]),
    "min max EUD constraint": ("MinMaxEUD", ["EUD", "doses"]),
    "min EUD constraint": ("MinMaxEUD", ["EUD", "dose", math.inf]),
    "max EUD constraint": ("MinMaxEUD", ["EUD", 0, "dose"]),
    "min DVH constraint": ("MinMaxDVH", ["dose", "volume", 100]),
    "max DVH constraint": ("MinMaxDVH", ["dose", 0, "volume"]),
}
_POWERS = {"linear": 1, "quadratic": 2}


def read_entries(
    structures: list[Structure],
    voxels: dict[str, np.ndarray],
    scale: DoseScale,
    notes: list[str],
    from_pyradplan: bool = False,
) -> tuple[list[Goal | Objective], StoredProblem | None]:
    """The goals and the problem of all structures, with a note for every entry that is left out.

    `voxels`, the case's structures, gains any trimmed structure that no expression can name.
    """
    constraints: list[Goal | Objective] = []
    objectives: list[Goal | Objective] = []
    penalties: list[Penalty] = []
    for structure in structures:
        if not structure.entries:
            continue
        takers = trimmed_by(structure, structures, from_pyradplan)
        region = _trimmed_region(structure, takers, voxels)
        for position, entry in enumerate(structure.entries, start=1):
            source = f"cst entry {position} of {structure.name}"
            try:
                _check_usable(structure, region_voxels(voxels, region), scale.obstacle)
                name, goals = _restate(entry)
            except ValueError as error:
                notes.append(f"The {source} ({_label(entry)}) is not used: {error}.")
                continue
            placed = [replace(goal, region=region, source=source) for goal in goals]
            (constraints if name in _CONSTRAINTS else objectives).extend(placed)
            if name in _OBJECTIVES:
                try:
                    penalties.append(_penalty(entry, region, source, scale.fractions or 1))
                except ValueError as error:
                    notes.append(f"The {source} is left out of the weighted objective: {error}.")
    if penalties:
        notes.append(
            "With no goals given, planning lowers matRad's weighted objective under its "
            "constraints. The stored goals are those that hold when each cost is zero: they have "
            "no penalty weights, and a plan often cannot reach them."
        )
    bounds = tuple(goal for goal in constraints if isinstance(goal, Goal))
    problem = StoredProblem(bounds, tuple(penalties)) if bounds or penalties else None
    if constraints and objectives:
        return _with_priority(constraints, 1) + _with_priority(objectives, 2), problem
    return constraints + objectives, problem


def _penalty(entry: Any, region: str, source: str, fractions: int) -> Penalty:
    name, parameters = _class_and_parameters(entry)
    count = _OBJECTIVES[name][0]
    dose, *others = map(_parameter, parameters[:count])
    power = 1 if name == "MeanDose" else 2
    if name in ("MeanDose", "EUD") and len(parameters) > count:
        power = _power(parameters[count])
    parameter = others[0] if others else None
    return Penalty(region, name, dose, parameter, _weight(entry), power, fractions, source)


def _power(mode: Any) -> int:
    """matRad numbers the two forms of a difference, and pyRadPlan names them."""
    power = _POWERS.get(text(mode).strip().lower()) or _parameter(mode)
    if power not in (1, 2):
        raise ValueError(f"its difference must be 1 (linear) or 2 (quadratic), not {power:g}")
    return int(power)


def _with_priority(goals: list[Goal | Objective], priority: int) -> list[Goal | Objective]:
    return [replace(g, priority=priority) if isinstance(g, Goal) else g for g in goals]


def _trimmed_region(
    structure: Structure, takers: list[Structure], voxels: dict[str, np.ndarray]
) -> str:
    kept = structure.voxels
    for taker in takers:
        kept = np.setdiff1d(kept, taker.voxels, assume_unique=True)
    expression = " - ".join(each.name for each in [structure, *takers])
    if np.array_equal(region_voxels(voxels, expression), kept):
        return expression
    # Another structure bears the name that the expression spells.
    name = distinct_names([*voxels, f"{structure.name} (trimmed)"])[-1]
    voxels[name] = kept
    return name


def _check_usable(structure: Structure, voxels: np.ndarray, obstacle: str) -> None:
    if obstacle:
        raise ValueError(obstacle)
    if structure.role == "IGNORED":
        raise ValueError("the structure is marked IGNORED")
    if len(voxels) == 0:
        raise ValueError("no voxel of the structure is left on the dose grid")


def _label(entry: Any) -> str:
    if isinstance(entry, Opaque):
        return entry.class_name
    return text(field(entry, "className")) or text(field(entry, "type")) or "no class"


def _restate(entry: Any) -> tuple[str, list[Goal | Objective]]:
    """The entry's class, and its goals on a region that is yet to be named."""
    if isinstance(entry, Opaque):
        raise ValueError("it is a MATLAB object; convert it with struct(obj) and save again")
    if (robustness := text(field(entry, "robustness"))).lower() not in ("", "none"):
        raise ValueError(f"it spans several scenarios (robustness {robustness})")
    name, parameters = _class_and_parameters(entry)
    if name not in _OBJECTIVES | _CONSTRAINTS:
        raise ValueError("no goal corresponds to it")
    if name in _OBJECTIVES and _weight(entry) == 0:
        raise ValueError("its penalty is zero")
    count, restate = (_OBJECTIVES | _CONSTRAINTS)[name]
    if len(parameters) < count:
        raise ValueError(f"it needs {count} parameters and has {len(parameters)}")
    statements = restate(*map(_parameter, parameters[:count]))
    if not statements:
        raise ValueError("it bounds nothing")
    try:
        return name, parse_goals("\n".join(f"region: {statement}" for statement in statements))
    except GoalError:
        raise ValueError(f"{' and '.join(statements)} is no valid goal") from None


def _weight(entry: Any) -> float:
    penalty = field(entry, "penalty")
    return 1.0 if penalty is None else number(penalty, "its penalty")


def _class_and_parameters(entry: Any) -> tuple[str, list[Any]]:
    label = _label(entry)
    if label in _OLD_TYPES:
        name, sources = _OLD_TYPES[label]
        return name, [value for source in sources for value in _old_parameters(entry, source)]
    name = label.rpartition(".")[2].removeprefix("matRad_")
    parameters = elements(field(entry, "parameters"))
    if len(parameters) == 1 and isinstance(parameters[0], np.ndarray):  # pyRadPlan's plain vector
        parameters = list(numbers(parameters[0], "its parameters")[:, None])
    return name, parameters or ([np.array(0)] if name == "MeanDose" else [])


def _old_parameters(entry: Any, source: str | float) -> list[Any]:
    if source == "doses":
        return list(numbers(field(entry, "dose"), "its dose")[:, None])
    return [field(entry, source) if isinstance(source, str) else np.array(source)]


def _parameter(value: Any) -> float:
    if isinstance(value, str):  # pyRadPlan writes all parameters as text if one of them is
        value = np.array(float(value))
    return number(value, "a parameter")
