"""What a case holds beside its matrix: quantities, scenarios, and values of the tissue."""

import keyword
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchsfp.basics.inputs import as_real
from torchsfp.radiotherapy.case.compact import CompactMatrix, compact

NOMINAL, DOSE = "nominal", "dose"
SETTINGS = ("fractions", "rbe")
"""The attributes of a case that a user's function can ask for by name."""

Key = tuple[str, str]  # a scenario and a quantity


def further_matrices(
    nominal: CompactMatrix, quantities: Any, scenarios: Any
) -> dict[Key, CompactMatrix]:
    """Every matrix but the nominal dose. The entries of CSR matrices are shared, not copied."""
    found = {}
    for name, matrix in _by_name(quantities, "quantities").items():
        _check_argument_name(name, "a quantity")
        found[NOMINAL, name] = _checked(matrix, nominal, f"the quantity {name!r}")
    for scenario, given in _by_name(scenarios, "scenarios").items():
        matrices = given if _is_mapping(given) else {DOSE: given}
        if DOSE not in matrices:
            raise ValueError(f"the scenario {scenario!r} has no matrix named {DOSE!r}")
        for name, matrix in matrices.items():
            what = f"the scenario {scenario!r}" + f", quantity {name!r}" * (name != DOSE)
            if name != DOSE and (NOMINAL, name) not in found:
                raise ValueError(f"{what}: the case has no such quantity")
            own = _checked(matrix, nominal, what)
            if scenario != NOMINAL:
                found[scenario, name] = own
            elif not _are_equal(own, found.get((NOMINAL, name), nominal)):
                raise ValueError(f"{what} differs from the case's own matrix, which has that name")
    return found


def tissue_values(
    tissue: Any, height: int, grid_shape: tuple[int, ...] | None, taken: list[str]
) -> dict[str, np.ndarray]:
    found = {}
    for name, given in _by_name(tissue, "tissue").items():
        _check_argument_name(name, "a tissue value")
        if name in taken:
            raise ValueError(f"{name!r} names both a quantity and a tissue value")
        values = as_real(given, f"the tissue value {name!r}").numpy(force=True)
        if values.shape not in ((height,), grid_shape):
            raise ValueError(
                f"the tissue value {name!r} has shape {values.shape}, "
                f"which is neither ({height},) nor the grid_shape"
            )
        found[name] = values.astype(np.float64).ravel()
    return found


def _is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping) and not hasattr(value, "shape")  # SciPy's DOK is a dict


def _by_name(given: Any, what: str) -> Mapping[str, Any]:
    if given is not None and not _is_mapping(given):
        raise ValueError(f"{what} must be a dictionary by name, not a {type(given).__name__}")
    for name in given or ():
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"a name in {what} must be text that is not blank, not {name!r}")
    return given or {}


def _check_argument_name(name: str, what: str) -> None:
    if not name.isidentifier() or keyword.iskeyword(name) or name in (DOSE, *SETTINGS):
        raise ValueError(
            f"{what} cannot be named {name!r}: a dose model gets it as an argument, so it needs a "
            f"Python name other than {', '.join([DOSE, *SETTINGS])}"
        )


def _checked(matrix: Any, nominal: CompactMatrix, what: str) -> CompactMatrix:
    try:
        own = compact(matrix)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    if own.shape != nominal.shape:
        raise ValueError(f"{what} has shape {own.shape}, but the case's matrix {nominal.shape}")
    return own


def _are_equal(first: CompactMatrix, second: CompactMatrix) -> bool:
    parts = [(m.voxels, m.rows.indptr, m.rows.indices, m.rows.data) for m in (first, second)]
    return all(map(np.array_equal, *parts))
