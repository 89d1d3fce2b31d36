"""Compute a case file for the AAPM TG-119 C-shape phantom with pyRadPlan's dose engine.

Run it in the peers' environment (scripts/peers.txt). With no options it makes the full case;
`--example` regenerates the file that the package ships.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pyRadPlan
import scipy.sparse

EXAMPLE = Path(__file__).parents[1] / "torchsfp/radiotherapy/examples/tg119.npz"
CREDIT = (
    "The phantom is the AAPM TG-119 C shape from the CORT data set (Craft, Bangert, Long, Papp and "
    "Unkelbach, 2014). The matrix is from pyRadPlan's pencil-beam engine and generic machine."
)


def beam_setup(beams: int, voxel_mm: float, beamlet_mm: float, protons: bool) -> Any:
    if protons:
        setup = pyRadPlan.IonPlan(radiation_mode="protons", machine="Generic")
        gantry = np.linspace(-60, 60, beams) % 360
    else:
        setup, gantry = pyRadPlan.PhotonPlan(machine="Generic"), np.arange(beams) * 360 / beams
    setup.prop_stf = {
        "gantry_angles": gantry,
        "couch_angles": 0 * gantry,
        "bixel_width": beamlet_mm,
    }
    setup.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", voxel_mm)}}
    return setup


def compute(setup: Any, voxel_mm: float) -> dict[str, Any]:
    """The arrays of a case file."""
    image, contours = pyRadPlan.load_tg119()
    steering = pyRadPlan.generate_stf(image, contours, setup)
    influence = pyRadPlan.calc_dose_influence(image, contours, steering, setup)
    matrix = scipy.sparse.csr_array(influence.physical_dose.flat[0], dtype=np.float32)
    labels = np.asarray(influence.beam_num, np.int32)
    rays = [steering.beams[b].rays[int(r)] for b, r in zip(labels, influence.ray_num, strict=True)]
    arrays = {
        "format": "csr",
        "shape": matrix.shape,
        "data": matrix.data,
        "indices": matrix.indices.astype(np.int32),
        "indptr": matrix.indptr.astype(np.int32),
        "grid_shape": tuple(reversed(influence.dose_grid.dimensions)),
        "voxel_size_mm": [voxel_mm] * 3,
        "beam": labels,
        "beam_angles": [(beam.gantry_angle, beam.couch_angle) for beam in steering.beams],
        "beamlet_position_mm": np.array([ray.ray_pos_bev for ray in rays])[:, ::2],
        "dose_label": "physical dose",
        "notes": [CREDIT],
    }
    for volume in contours.resample_on_new_ct(image.resample_to_grid(influence.dose_grid)).vois:
        arrays[f"structures/{volume.name}"] = np.unique(volume.indices_numpy).astype(np.int32)
    return arrays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("output", type=Path, nargs="?")
    target.add_argument("--example", action="store_true")
    parser.add_argument("--beams", type=int, default=9)
    parser.add_argument("--voxel-mm", type=float, default=5.0)
    parser.add_argument("--beamlet-mm", type=float, default=5.0)
    parser.add_argument("--protons", action="store_true")
    args = parser.parse_args()
    if args.example:
        arrays = compute(beam_setup(7, 7.5, 10.0, protons=False), 7.5)
        # Three significant digits are more than the engine's accuracy, and compress far better.
        mantissa, exponent = np.frexp(arrays["data"])
        arrays["data"] = np.ldexp(np.round(mantissa * 1024) / 1024, exponent)
        np.savez_compressed(EXAMPLE, **arrays)
    else:
        setup = beam_setup(args.beams, args.voxel_mm, args.beamlet_mm, args.protons)
        np.savez(args.output, **compute(setup, args.voxel_mm))


if __name__ == "__main__":
    main()
