"""From matRad's physical dose per fraction to the dose that goals speak of."""

import math
from dataclasses import dataclass
from typing import Any

from torchsfp.radiotherapy.formats.mat.values import (
    Opaque,
    Sparse,
    Struct,
    elements,
    field,
    number,
    text,
)

_PROTON_RBE = 1.1  # matRad's default
_VARIABLE_RBE_MATRICES = ("mAlphaDose", "mSqrtBetaDose", "alphaDose", "sqrtBetaDose")
_QUANTITY_FIELDS = (
    "propOpt.quantityOpt",
    "bioParam.quantityOpt",
    "propOpt.bioOptimization",
    "bioOptimization",
)
_MODEL_FIELDS = ("bioModel.model", "bioModel", "bioParam.model")
_PHYSICAL = ("physicaldose", "physical_dose", "none")


@dataclass(frozen=True)
class DoseScale:
    factor: float
    fractions: int | None
    label: str
    obstacle: str  # why the doses in cst are not this kind of dose, or ""


def read_dose_scale(dij: Struct, pln: Any, notes: list[str]) -> DoseScale:
    rbe, obstacle = _read_rbe(dij, pln, notes)
    kind = "physical dose" if rbe == 1 else f"RBE-weighted dose (RBE {rbe:g})"
    stored = field(pln, "numOfFractions")
    if stored is None:
        notes.append(
            "The file gives no pln.numOfFractions, so goals speak of the matrix times the weights: "
            "the weights deliver that dose at once, not as one fraction of it."
        )
        return DoseScale(rbe, None, f"{kind} of one delivery of the weights", obstacle)
    count = number(stored, "pln.numOfFractions")
    if count < 1 or not count.is_integer():
        raise ValueError(f"pln.numOfFractions must be a whole number from 1, not {count:g}")
    fractions = f"{count:.0f} fraction{'s' * (count > 1)}"
    notes.append(
        f"Doses are for the whole course of {fractions}; "
        "the weights give one fraction, as matRad's w does."
    )
    return DoseScale(rbe * count, int(count), f"whole-course {kind}, {fractions}", obstacle)


def _read_rbe(dij: Struct, pln: Any, notes: list[str]) -> tuple[float, str]:
    quantity, model = _first_name(pln, _QUANTITY_FIELDS), _first_name(pln, _MODEL_FIELDS)
    is_physical = quantity.lower() in _PHYSICAL
    is_weighted = "rbexd" in quantity.lower()
    is_constant = "const" in (quantity + model).lower()
    is_other_model = model.lower() not in ("", "none") and "empty" not in model.lower()
    if not is_constant and (
        _has_variable_rbe(dij) or (is_weighted and is_other_model) or quantity.startswith("LEM")
    ):
        notes.append(
            "The file has a variable RBE, which is NOT applied unless it is the dose model: "
            "--dose-model linear-quadratic, or dose_model=LinearQuadratic(). Without one, all "
            "doses and goals here are physical dose."
        )
        return 1, "" if is_physical else "it refers to dose weighted by a variable RBE"
    if quantity and not is_physical and not is_weighted:
        notes.append(f"matRad optimises {quantity} for this plan; doses here are physical dose.")
        return 1, f"it refers to {quantity}"

    stored = field(dij, "RBE")
    if stored is not None:
        rbe, origin = number(stored, "dij.RBE"), "dij.RBE"
    elif (is_constant or is_weighted) and text(field(pln, "radiationMode")) == "protons":
        rbe, origin = _PROTON_RBE, "matRad's default for protons"
    else:
        if is_constant or is_weighted:
            notes.append("The plan asks for an RBE but dij gives none; doses are physical dose.")
        return 1, ""
    if not 0 < rbe < math.inf:
        raise ValueError(f"dij.RBE must be positive, not {rbe:g}")
    if is_physical:
        notes.append(f"The RBE of {rbe:g} is not applied: the plan optimises physical dose.")
        return 1, ""
    notes.append(f"A constant RBE of {rbe:g} ({origin}) is applied once, in the matrix.")
    return rbe, ""


def _has_variable_rbe(dij: Struct) -> bool:
    matrices = (each for name in _VARIABLE_RBE_MATRICES for each in elements(field(dij, name)))
    return any(isinstance(matrix, Sparse) and matrix.entries for matrix in matrices)


def _first_name(pln: Any, paths: tuple[str, ...]) -> str:
    values = (field(pln, path) for path in paths)
    names = (value.class_name if isinstance(value, Opaque) else text(value) for value in values)
    return next(filter(None, names), "")
