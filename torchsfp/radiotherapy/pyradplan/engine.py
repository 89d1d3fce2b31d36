"""The dose-influence matrix, from pyRadPlan's pencil beams. Importing this imports pyRadPlan."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyRadPlan
import SimpleITK
from pyRadPlan.core import ProgressReport
from pyRadPlan.cst import StructureSet, create_voi
from pyRadPlan.ct import create_ct, default_hlut
from pyRadPlan.dose.engines import get_engine
from pyRadPlan.stf.generators import get_generator
from scipy.ndimage import maximum_filter
from scipy.sparse import csc_array
from tqdm import tqdm

from torchsfp.radiotherapy.case.anatomy import AIR_HU
from torchsfp.radiotherapy.case.beam_setup import BeamSetup
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.pyradplan.errors import Error
from torchsfp.radiotherapy.pyradplan.objects import beamlets

VERSION = pyRadPlan.__version__


def influence(
    grid: Grid,
    hounsfield: np.ndarray,
    patient: np.ndarray,
    target: np.ndarray,
    *,
    angles: list[float],
    beamlet_mm: float,
    protons: bool,
    progress: bool | None,
    errors: Mapping[str, Error] | None = None,
    with_let: bool = False,
    on_setup: Callable[[BeamSetup], None] | None = None,
) -> tuple[Any, dict[str, Any]]:
    """The physical dose in the mask `patient` of beamlets aimed at `target`, and the other
    arguments of `Case`: their layout, a scenario for each of `errors`, and LET times dose.

    `on_setup` is told how the beams lie to a patient who is head first."""
    errors = errors or {}
    shift = max([0.0, *(max(map(abs, error.shift_mm)) for error in errors.values())])
    border = _border(target, grid, beamlet_mm + shift / 2)
    rows = np.pad(np.arange(grid.size, dtype=np.int32).reshape(grid.shape), border)
    origin = np.subtract(grid.origin_mm, border[:, 0] * grid.voxel_size_mm)
    patient, target = np.pad(patient, border), np.pad(target, border)

    def image(cube: np.ndarray, dtype: type) -> Any:
        result = SimpleITK.GetImageFromArray(cube.astype(dtype))
        result.SetSpacing(grid.voxel_size_mm[::-1])
        result.SetOrigin(origin[::-1].tolist())
        return result

    ct = create_ct(cube_hu=image(np.pad(hounsfield, border, constant_values=AIR_HU), np.float32))
    # The engine takes all else for air, and would lose the skin in voxels that are partly tissue.
    traced = maximum_filter(patient, 3)
    vois = [
        create_voi(name=kind, voi_type=kind, ct_image=ct, mask=image(mask, np.uint8))
        for kind, mask in (("TARGET", target), ("OAR", traced))
    ]
    cst = StructureSet(vois=vois, ct_image=ct)
    setup = pyRadPlan.IonPlan(radiation_mode="protons") if protons else pyRadPlan.PhotonPlan()
    setup.prop_stf = {
        "gantry_angles": angles,
        "couch_angles": [0.0] * len(angles),
        "bixel_width": beamlet_mm,
    }
    setup.prop_dose_calc = {"dose_grid": ct.grid} | ({"calc_let": with_let} if protons else {})

    def on_grid(matrix: Any) -> Any:
        matrix = matrix.tocsc()
        matrix.data *= patient.ravel()[matrix.indices]  # no goal would hold the dose down in air
        matrix.eliminate_zeros()
        parts = matrix.data, rows.ravel()[matrix.indices], matrix.indptr
        return csc_array(parts, shape=(grid.size, matrix.shape[1])).tocsr()

    def computed(error: Error, label: str) -> tuple[Any, dict[str, Any]]:
        """The engine has no scenarios of its own, so the isocentre and the CT curve are changed."""
        moved, engine = copy.deepcopy(stf), get_engine(setup)
        for beam in moved.beams:
            beam.iso_center = beam.iso_center - np.array(error.shift_mm)
        if error.stopping_power != 1:
            engine.hlut = np.array(default_hlut(setup.radiation_mode), float)
            engine.hlut[:, 1] *= error.stopping_power
        engine.console_progress = False
        with _progress_bar(label, len(angles), progress) as advance:
            engine.add_report_observer(advance)
            dij = engine.calc_dose_influence(ct, cst, moved)
        # The two matrices share their indices, which `on_grid` changes.
        let = {"let_dose": on_grid(dij.let_dose.flat[0].copy())} if with_let else {}
        return beamlets(stf, dij), {"dose": on_grid(dij.physical_dose.flat[0]), **let}

    with _quietly():
        generator = get_generator(setup)
        generator.console_progress = False
        stf = pyRadPlan.validate_stf(generator.generate(ct, cst))
        for label, beam in enumerate(stf.beams):
            if not any(ray.beamlets for ray in beam.rays):
                raise ValueError(
                    f"beam {label} has no energy that stops in the target: from there it is too "
                    "shallow or too deep, or it lies in air"
                )
        if on_setup is not None:
            on_setup(_setup(stf, protons))
        layout, nominal = computed(Error(), "the dose")
        # A scenario's own LET would double its memory.
        with_let = False
        setup.prop_dose_calc |= {"calc_let": False} if protons else {}
        scenarios = {
            name: computed(error, f"scenario {number} of {len(errors)}")[1]["dose"]
            for number, (name, error) in enumerate(errors.items(), 1)
        }
    return nominal.pop("dose"), layout | {"quantities": nominal, "scenarios": scenarios}


def _setup(stf: Any, protons: bool) -> BeamSetup:
    columns = [
        (label, beamlet.energy)
        for label, beam in enumerate(stf.beams)
        for ray in beam.rays
        for beamlet in ray.beamlets
    ]
    beam, energies = map(np.array, zip(*columns, strict=True))
    centre = tuple(np.ravel(stf.beams[0].iso_center)[::-1].tolist())
    return BeamSetup(protons, centre, float(stf.beams[0].sad), 1, beam, energies.astype(float))


def _border(target: np.ndarray, grid: Grid, beamlet_mm: float) -> np.ndarray:
    """The voxels of air to add at each end of each axis: a ray that misses the grid is fatal."""
    places = np.argwhere(target)
    room = np.c_[places.min(0), np.subtract(grid.shape, 1) - places.max(0)]
    reach = np.ceil(2 * beamlet_mm / np.array(grid.voxel_size_mm)).astype(int) + 2
    return np.maximum(reach[:, None] - room, 0)


@contextmanager
def _quietly() -> Iterator[None]:
    """Its ray tracer divides by zero along the axes. `Case` refuses any NaN that is left."""
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        warnings.filterwarnings("ignore", "Requested GPU device is not available")
        yield


@contextmanager
def _progress_bar(
    label: str, beam_count: int, progress: bool | None
) -> Iterator[Callable[[Any], None]]:
    layout = "computing " + label + ": {percentage:3.0f}% |{bar:20}| {elapsed}, {remaining} left"
    hidden = None if progress is None else not progress
    with tqdm(total=beam_count, leave=False, bar_format=layout, disable=hidden) as bar:

        def advance(report: Any) -> None:
            if isinstance(report, ProgressReport) and len(report.levels) == 2:
                beams, rays = report.levels
                bar.update(min(beams.current + (rays.fraction or 0), beam_count) - bar.n)

        yield advance
