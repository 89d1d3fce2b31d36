"""The markup and the data of the page's dose viewer, which `viewer.js` brings to life."""

import base64
import json
import math
import zlib
from dataclasses import asdict

import numpy as np
from matplotlib.colors import to_hex

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.quality import assess
from torchsfp.radiotherapy.report.markup import element
from torchsfp.radiotherapy.report.style import GREY, distinct, other_structures, shown_regions
from torchsfp.radiotherapy.report.terminal import printable
from torchsfp.radiotherapy.report.volume import DoseVolume, positions_note

_HELP = (
    "Scroll a plane with the wheel, its slider or the arrow keys. Click to move the other planes "
    "there."
)
_THINNED = " The grid is large, so only one voxel in {} is shown; the tables count them all."


def viewer(outcome: Outcome) -> str:
    """Hidden until the script has drawn it."""
    volume = DoseVolume(outcome)
    regions = [(r.name, r.voxels, r.color) for r in distinct(shown_regions(outcome))]
    regions += [(name, voxels, GREY) for name, voxels in other_structures(outcome).items()]
    # Four significant digits of the hottest dose.
    exponent = math.floor(math.log10(max(volume.dose.max(), 1e-30))) - 3 if volume.dose.any() else 0
    counts = np.rint(volume.dose / 10.0**exponent).astype("<u2").ravel()
    differences = np.diff(counts, prepend=np.uint16(0)).astype("<u2")
    data = {
        "axes": [
            {"start": w.start, "step": w.step, "count": len(w), "total": total, "size": size}
            for w, total, size in zip(
                volume.windows, volume.grid_shape, volume.voxel_size, strict=True
            )
        ],
        "origin": outcome.case.origin_mm,
        "ct": None
        if volume.ct is None
        else {"shape": volume.ct.shape, "greys": _packed(volume.ct)},
        "unit": volume.unit,
        "planes": [asdict(plane) | {"upward": plane.upward} for plane in volume.planes],
        "focus": volume.focus,
        "exponent": exponent,
        # Differences of neighbours, all low bytes and then all high ones, compress best.
        "dose": _packed(differences.view(np.uint8).reshape(-1, 2).T),
        "top": volume.top,
        "wash": [to_hex(volume.wash(k), keep_alpha=True) for k in range(volume.wash.N)],
        "isodoses": [
            {"dose": d, "text": f"{d:g} Gy", "color": c} for d, c in volume.isodoses.items()
        ],
        "regions": [
            {
                "name": printable(name),
                "color": color,
                "halo": color != GREY,
                "size": len(voxels),
                "mask": _packed(np.packbits(volume.mask(voxels), bitorder="little")),
            }
            for name, voxels, color in regions
        ],
        "spots": [
            {
                "text": f"{spot.kind.capitalize()} spot, {spot.dose_gy:.1f} Gy",
                "title": printable(spot.message),
                "index": [int(k) for k in np.unravel_index(spot.row, volume.grid_shape)],
            }
            for spot in assess(outcome).warnings
        ],
    }
    text = json.dumps(data, allow_nan=False).replace("<", "\\u003c")  # no name can end the script
    thinning = math.prod(window.step for window in volume.windows)
    caption = f"{_HELP} {positions_note(outcome.case)}"
    caption += _THINNED.format(thinning) if thinning > 1 else ""
    return (
        f'<div id="viewer" hidden><div class="panes"></div>{element("p", caption, "aside")}</div>'
        f'<script id="viewer-data" type="application/json">{text}</script>'
    )


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()
