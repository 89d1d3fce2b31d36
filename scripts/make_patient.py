"""Compute a case file for a head-and-neck patient of OpenKBP (Babier et al., 2021).

It takes a folder of that data set's CSV files, and needs the extra `pyradplan`. `BODY` is where
the data set allows dose. The data set's own dose goes beside the case, as CASE.reference.npy.

With --robust the case has three proton beams, LET, and errors of 3 mm and 3%. The data set has no
CTVs, so each is what lies deeper than the set-up error in the PTVs.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.ndimage

from torchsfp.radiotherapy import Case, save_case
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.pyradplan.errors import usual_errors
from torchsfp.radiotherapy.pyradplan.installed import require_pyradplan

STORED_SHAPE = (128, 128, 128)
PROTON_ANGLES, SETUP_MM, RANGE_PERCENT = [50.0, 180.0, 310.0], 3.0, 3.0
CREDIT = "The patient is from OpenKBP (Babier et al., 2021); the matrix is from pyRadPlan."


def read_cube(path: Path) -> np.ndarray:
    """A file lists the voxels that are not zero, with no value for a mask. Slices vary fastest."""
    cube = np.zeros(STORED_SHAPE, np.float32)
    for line in path.read_text().splitlines()[1:]:
        index, _, value = line.partition(",")
        cube.flat[int(index)] = float(value or 1)
    return np.moveaxis(cube, 2, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--beams", type=int, default=9)
    parser.add_argument("--beamlet-mm", type=float, default=7.5)
    parser.add_argument("--robust", action="store_true")
    args = parser.parse_args()
    require_pyradplan()
    from torchsfp.radiotherapy.pyradplan import engine

    sizes = args.folder / "voxel_dimensions.csv"
    cubes = {path.stem: read_cube(path) for path in args.folder.glob("*.csv") if path != sizes}
    cubes["BODY"] = cubes.pop("possible_dose_mask")
    extent = np.ix_(*(np.arange(i.min(), i.max() + 1) for i in np.nonzero(sum(cubes.values()))))
    ct, dose = (cubes.pop(name)[extent] for name in ("ct", "dose"))
    masks = {name: cube[extent] > 0 for name, cube in cubes.items()}
    grid = Grid(ct.shape, (0.0, 0.0, 0.0), tuple(np.roll(np.loadtxt(sizes), 1).tolist()))
    targets = {name: mask for name, mask in masks.items() if name.startswith("PTV")}
    aimed_at = np.any(list(targets.values()), 0)
    matrix, layout = engine.influence(
        grid,
        ct.clip(0, 4095) - 1024,
        np.any(list(masks.values()), 0),
        aimed_at,
        angles=PROTON_ANGLES if args.robust else [360 * k / args.beams for k in range(args.beams)],
        beamlet_mm=args.beamlet_mm,
        protons=args.robust,
        progress=None,
        errors=usual_errors(SETUP_MM, RANGE_PERCENT) if args.robust else None,
        with_let=args.robust,
    )
    if args.robust:
        depth = scipy.ndimage.distance_transform_edt(aimed_at, grid.voxel_size_mm)
        is_deep = depth > SETUP_MM + max(grid.voxel_size_mm) / 2
        clinical = {f"C{name[1:]}": mask & is_deep for name, mask in targets.items()}
        masks |= {name: mask for name, mask in clinical.items() if mask.any()}
    geometry = {"grid_shape": grid.shape, "voxel_size_mm": grid.voxel_size_mm}
    save_case(Case(matrix, masks, notes=[CREDIT], **geometry, **layout), args.output)
    np.save(args.output.with_suffix(".reference.npy"), dose.ravel())


if __name__ == "__main__":
    main()
