"""A planning case: the dose-influence matrix, the structures and what is known of the beams."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse

from torchsfp.basics.inputs import number, refuse_mask
from torchsfp.radiotherapy.case.anatomy import Anatomy
from torchsfp.radiotherapy.case.compact import CompactMatrix, check_indices, compact, locate
from torchsfp.radiotherapy.case.expressions import region_voxels
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.case.matrices import DOSE, NOMINAL, Key, further_matrices, tissue_values

Beams = Iterable[int | str] | int | str


class Case:
    """A matrix whose product with the beamlet weights is the dose that goals speak of, in Gy.

    Args:
        matrix: Voxels by beamlets: SciPy sparse, a dense array or a torch tensor. The entries of a
            CSR matrix are shared with the caller, and never changed.
        structures: Each structure's 0-based rows, or a boolean mask of the rows or the grid.
        grid_shape: Voxels along (z, y, x); the rows run through the grid in C order.
        voxel_size_mm: The size of a voxel along (z, y, x), or one size for all three.
        beam: For each column, the label of its beam: an integer or a string.
        beamlet_position_mm: For each column, its two coordinates in the beam's eye view.
        beam_angles: The gantry and couch angle in degrees, by beam label.
        fractions: The number of fractions in which the product's dose is given.
        dose_label: What kind of dose the product is, in a few words. Default: "dose".
        stored_goals: Goals and objectives that came with the case, which only keeps them.
        notes: Sentences about how the case was read, for the user to see.
        stored_problem: The weighted objective and the constraints that came with the case, as the
            matRad reader gives them. The case only keeps it.
        origin_mm: The centre of the first voxel along (z, y, x), in DICOM's patient coordinates.
        anatomy: The CT and the structures on its grid, as `prepare_case` and `from_pyradplan` give
            them.
        quantities: Further matrices of the same shape by name, such as LET times dose. A dose model
            gets each one's product with the weights.
        scenarios: The matrix under each error, by name. To give a scenario its own quantities, map
            `"dose"` and their names to its matrices.
        tissue: A number for each voxel by name, such as α/β, for a dose model.
        rbe: The constant RBE that the matrix and the quantities have been multiplied by. Default:
            1.

    Attributes:
        columns: Where each column lies in the case that the beams were selected from.
        original_column_count: The number of columns of that case.
        is_shard: Whether it holds only one rank's rows.

    Raises:
        ValueError: If the parts do not fit the matrix, or it has an entry that is negative or not
            finite.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> case.shape
        (2, 2)
    """

    # Older pickles lack these.
    stored_problem: Any = None
    origin_mm: tuple[float, ...] | None = None
    anatomy: Anatomy | None = None
    tissue: Mapping[str, np.ndarray] = MappingProxyType({})
    rbe: float = 1.0
    is_shard = False
    _further: Mapping[Key, CompactMatrix] = MappingProxyType({})

    def __init__(
        self,
        matrix: Any,
        structures: Mapping[str, Any],
        *,
        grid_shape: Any = None,
        voxel_size_mm: Any = None,
        beam: Any = None,
        beamlet_position_mm: Any = None,
        beam_angles: Mapping[Any, tuple[float, float]] | None = None,
        fractions: int | None = None,
        dose_label: str = "dose",
        stored_goals: Iterable[Any] = (),
        notes: Iterable[str] = (),
        stored_problem: Any = None,
        origin_mm: Any = None,
        anatomy: Anatomy | None = None,
        quantities: Mapping[str, Any] | None = None,
        scenarios: Mapping[str, Any] | None = None,
        tissue: Mapping[str, Any] | None = None,
        rbe: float = 1.0,
    ) -> None:
        self._compact = compact(matrix)
        height, width = self.shape
        if not isinstance(structures, Mapping):
            raise ValueError("structures must map each name to its rows")
        self.grid_shape = None if grid_shape is None else _grid_shape(grid_shape, height)
        self.structures = {
            name: _structure_rows(name, rows, height, self.grid_shape)
            for name, rows in structures.items()
        }
        self.voxel_size_mm = None if voxel_size_mm is None else _voxel_size(voxel_size_mm)
        self.origin_mm = None if origin_mm is None else _origin(origin_mm)
        if (origin_mm is not None or anatomy is not None) and self.grid is None:
            raise ValueError(
                "to lie in a patient, a case needs all of grid_shape, voxel_size_mm and origin_mm"
            )
        self.anatomy = anatomy
        self.beam = None if beam is None else _beam_labels(beam, width)
        self.beamlet_position_mm = (
            None if beamlet_position_mm is None else _positions(beamlet_position_mm, width)
        )
        self.beam_angles = dict(beam_angles or {})
        self.fractions = None if fractions is None else _fraction_count(fractions)
        self.dose_label = dose_label
        self.stored_goals = tuple(stored_goals)
        self.stored_problem = stored_problem
        self.notes = tuple(notes)
        self._further = further_matrices(self._compact, quantities, scenarios)
        self.tissue = tissue_values(tissue, height, self.grid_shape, self.quantity_names)
        self.rbe = number(rbe, "rbe", 0)
        self.columns = np.arange(width)
        self.original_column_count = width

    def __repr__(self) -> str:
        height, width = self.shape
        return f"Case({height} voxels, {width} beamlets, structures {list(self.structures)})"

    @property
    def shape(self) -> tuple[int, int]:
        """The number of grid voxels and of beamlets."""
        return self._compact.shape

    @property
    def voxels(self) -> np.ndarray:
        """The grid indices of the non-empty rows, ascending."""
        return self._compact.voxels

    @property
    def influence(self) -> scipy.sparse.csr_array:
        """The rows `voxels` of the matrix, then one empty row that stands for all the others."""
        return self._compact.rows

    @property
    def matrix(self) -> scipy.sparse.csr_array:
        """The matrix with a row for every grid voxel, built on demand. It shares the entries."""
        return self._compact.full_height()

    @property
    def matrices(self) -> dict[Key, CompactMatrix]:
        """Every matrix, by its scenario and its quantity."""
        return {(NOMINAL, DOSE): self._compact, **self._further}

    @property
    def quantity_names(self) -> list[str]:
        return [name for scenario, name in self._further if scenario == NOMINAL]

    @property
    def scenario_names(self) -> list[str]:
        """Without the nominal one."""
        return [scenario for scenario, name in self._further if name == DOSE]

    @property
    def quantities(self) -> dict[str, scipy.sparse.csr_array]:
        """The nominal quantities, each as `matrix` is."""
        return {name: self._further[NOMINAL, name].full_height() for name in self.quantity_names}

    @property
    def scenarios(self) -> dict[str, scipy.sparse.csr_array]:
        """The dose in each scenario, as `matrix` is."""
        return {name: self._further[name, DOSE].full_height() for name in self.scenario_names}

    @property
    def grid(self) -> Grid | None:
        """Where the voxels lie in the patient, if the case says."""
        if self.grid_shape is None or self.origin_mm is None or self.voxel_size_mm is None:
            return None
        return Grid(self.grid_shape, self.origin_mm, self.voxel_size_mm)

    @property
    def voxel_volume_cc(self) -> float | None:
        return None if self.voxel_size_mm is None else math.prod(self.voxel_size_mm) / 1000

    @property
    def beams(self) -> list[int | str]:
        """The beam labels in the order of their first columns."""
        return [] if self.beam is None else list(dict.fromkeys(self.beam.tolist()))

    def locate(self, grid_indices: Any) -> np.ndarray:
        """The rows of `influence` that give the dose of these grid voxels."""
        indices = np.asarray(grid_indices)
        check_indices(indices, self.shape[0], "the grid indices")
        return locate(self.voxels, indices)

    def region(self, expression: str) -> np.ndarray:
        """The grid indices of a structure, or of an expression such as `BODY - (PTV + 5 mm)`."""
        return region_voxels(self.structures, expression, self.grid_shape, self.voxel_size_mm)

    def beam_columns(self, beams: Beams) -> np.ndarray:
        """The columns of the beams with these labels, ascending."""
        if self.beam is None:
            raise ValueError("the case does not say which beam each beamlet belongs to")
        return np.flatnonzero(np.isin(self.beam, chosen_beams(beams, self.beams)))

    def select_beams(self, beams: Beams) -> Case:
        """The case with only these beams' columns, in their original order."""
        kept = self.beam_columns(beams)
        if len(kept) == self.shape[1]:
            return self
        selected = self._with_each_matrix(lambda matrix: matrix.take_columns(kept))
        for name in ("columns", "beam", "beamlet_position_mm"):
            if (per_column := getattr(self, name)) is not None:
                setattr(selected, name, per_column[kept])
        return selected

    def take_shard(self, shard: tuple[int, int]) -> Case:
        part = self._with_each_matrix(lambda matrix: matrix.take_shard(shard))
        part.is_shard = shard[1] > 1
        return part

    def in_fractions(self, fractions: int | None) -> Case:
        """The case with this number of fractions, which must not contradict its own."""
        if fractions is None or (count := _fraction_count(fractions)) == self.fractions:
            return self
        if self.fractions is not None:
            raise ValueError(f"the case is for {self.fractions} fractions, not for {count}")
        other = copy.copy(self)
        other.fractions = count
        return other

    def _with_each_matrix(self, change: Callable[[CompactMatrix], CompactMatrix]) -> Case:
        other = copy.copy(self)
        other._compact = change(self._compact)
        other._further = {key: change(matrix) for key, matrix in self._further.items()}
        return other


def chosen_beams(beams: Beams, labels: list[int | str]) -> list[int | str]:
    """The labels that a choice names. It may be typed as text: `"0, 72"`."""
    if isinstance(beams, str):
        beams = beams.replace(",", " ").split()
    typed = [str(beam).strip() for beam in (beams if isinstance(beams, Iterable) else [beams])]
    known = [str(label) for label in labels]
    if not typed:
        raise ValueError("the choice of beams is empty")
    for beam in typed:
        if beam not in known:
            raise ValueError(f"unknown beam {beam!r}; the case has beams {', '.join(known)}")
    return [label for label in labels if str(label) in typed]


def whole_numbers(values: Any, what: str) -> np.ndarray:
    """As int64. Floats are accepted where they are whole, which is how MATLAB stores integers."""
    refuse_mask(values, what)
    array = np.asarray(values)
    is_whole = array.dtype.kind in "iu" or (
        array.dtype.kind == "f" and np.all((array == np.rint(array)) & (abs(array) < 2.0**53))
    )
    if not is_whole and array.size:
        raise ValueError(f"{what} must be whole numbers")
    return array.astype(np.int64)


def _structure_rows(
    name: str, rows: Any, height: int, grid_shape: tuple[int, ...] | None
) -> np.ndarray:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"a structure's name must be text that is not blank, not {name!r}")
    refuse_mask(rows, f"the structure {name!r}")
    if hasattr(rows, "detach"):
        rows = rows.detach().cpu()
    rows = np.asarray(list(rows) if isinstance(rows, set | frozenset) else rows)
    what = f"the rows of structure {name!r}"
    if rows.dtype == bool:
        if rows.shape not in ((height,), grid_shape):
            raise ValueError(
                f"the mask of structure {name!r} has shape {rows.shape}, "
                f"which is neither ({height},) nor the grid_shape"
            )
        return np.flatnonzero(rows)
    if rows.squeeze().ndim > 1:
        raise ValueError(f"{what} must be a list or a boolean mask, not of shape {rows.shape}")
    rows = whole_numbers(rows, what).ravel()
    check_indices(rows, height, what)
    if len(rows) == height > 2 and rows.max() <= 1:
        raise ValueError(f"{what} look like a mask of 0 and 1; give a mask as booleans")
    rows.sort()
    return rows[np.diff(rows, prepend=-1) > 0]


def _grid_shape(grid_shape: Any, height: int) -> tuple[int, ...]:
    sizes = tuple(whole_numbers(grid_shape, "grid_shape").ravel().tolist())
    if len(sizes) != 3 or min(sizes) < 1 or math.prod(sizes) != height:
        raise ValueError(
            f"grid_shape must be (z, y, x) sizes that multiply to the {height} rows, "
            f"not {sizes[:4]}"
        )
    return sizes


def _finite_numbers(values: Any, what: str) -> np.ndarray:
    refuse_mask(values, what)
    array = np.asarray(values)
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{what} must hold finite numbers")
    return array


def _voxel_size(voxel_size_mm: Any) -> tuple[float, ...]:
    sizes = _finite_numbers(voxel_size_mm, "voxel_size_mm").ravel()
    if sizes.size not in (1, 3) or sizes.min() <= 0:
        raise ValueError("voxel_size_mm must be three positive sizes (z, y, x)")
    # Through text, so that a float32 2.4 stays 2.4 and volumes in cc count voxels exactly.
    return tuple(float(str(size)) for size in np.broadcast_to(sizes, 3))


def _origin(origin_mm: Any) -> tuple[float, ...]:
    origin = _finite_numbers(origin_mm, "origin_mm")
    if origin.shape != (3,):
        raise ValueError("origin_mm must be three coordinates (z, y, x)")
    return tuple(map(float, origin))


def _beam_labels(beam: Any, width: int) -> np.ndarray:
    refuse_mask(beam, "beam")
    labels = np.array(beam)
    if labels.shape != (width,):
        raise ValueError(f"beam must have shape ({width},), one label a column, not {labels.shape}")
    return labels if labels.dtype.kind == "U" else whole_numbers(labels, "the beam labels")


def _positions(beamlet_position_mm: Any, width: int) -> np.ndarray:
    positions = _finite_numbers(beamlet_position_mm, "beamlet_position_mm")
    if positions.shape != (width, 2):
        raise ValueError(f"beamlet_position_mm must have shape ({width}, 2), not {positions.shape}")
    return positions.astype(np.float64)


def _fraction_count(fractions: Any) -> int:
    count = whole_numbers(fractions, "fractions")
    if count.size != 1 or count.item() < 1:
        raise ValueError("fractions must be one whole number, at least 1")
    return int(count.item())
