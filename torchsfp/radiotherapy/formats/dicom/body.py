"""The outline of the body, for a structure set that has none."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from torchsfp.radiotherapy.case.anatomy import TISSUE_HU, Anatomy

_LUNG_HU = -950  # lung is above it, and air below
_LEAST_LUNG_MM2, _BLUR_MM = 50, 2
_THINNEST_LIMB_MM = 16
_FLATTEST_LIMB = 4  # its area over its thickness squared; a couch has ten or more
_LEAST_TISSUE = 0.5  # of a limb's outline; a mask or a frame is hollow
_NOTABLE_CC = 5


def body_of(anatomy: Anatomy, organs: Iterable[str]) -> tuple[np.ndarray, str]:
    """The patient's pieces of tissue with what they enclose, and sentences on what to check.

    A piece is the patient's if one of `organs` lies in it, or if it has the shape of a limb.
    """
    hounsfield, size = anatomy.hounsfield, anatomy.grid.voxel_size_mm
    labels, count = ndimage.label(hounsfield > TISSUE_HU)
    if not count:
        raise ValueError("the CT shows only air, and the structure set has no outline of the body")
    volumes = _counts(labels, count) * np.prod(size) / 1000
    drawn_in = {_piece_of(labels.ravel()[anatomy.voxels(name)]) for name in organs} - {0}
    kept = np.zeros(count + 1, bool)
    kept[list(drawn_in)] = True
    boxes = ndimage.find_objects(labels)
    for piece in np.flatnonzero(~kept & (volumes >= _NOTABLE_CC)):
        kept[piece] = _is_limb(labels[boxes[piece - 1]] == piece, size[1:])
    # The largest piece is the couch only if the structures lie in another that is no mere marker.
    if not any(volumes[piece] > volumes.max() / 10 for piece in drawn_in):
        kept[volumes.argmax()] = True
    body = np.array(
        [_enclosed(kept[a], b, size[1:]) for a, b in zip(labels, hounsfield, strict=True)]
    )
    remarks = " Check in the report that it does not take in the couch."
    outside = (
        _counts((a[~b] for a, b in zip(labels, body, strict=True)), count) * np.prod(size) / 1000
    )
    if left := outside[outside >= _NOTABLE_CC].sum():
        remarks += f" It leaves out {left:.0f} cc of flat or thin objects that lie apart from it."
    if body[:, [0, -1]].any() or body[:, :, [0, -1]].any():
        remarks += " It reaches the edge of the image, and whatever lies beyond counts as air."
    return body, remarks


def _counts(planes: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The voxels of each piece, and none for the air."""
    counts = np.sum([np.bincount(each.ravel(), minlength=count + 1) for each in planes], axis=0)
    counts[0] = 0
    return counts


def _piece_of(labels: np.ndarray) -> int:
    """The piece that holds most of a structure."""
    return int(np.bincount(labels).argmax())


def _is_limb(piece: np.ndarray, pixel_mm: tuple[float, ...]) -> bool:
    """Whether its largest cross-section is thick, round and solid."""
    section = np.pad(piece[piece.sum((1, 2)).argmax()], 1)
    outline = ndimage.binary_fill_holes(section)
    thickness = 2 * ndimage.distance_transform_edt(outline, pixel_mm).max()
    return bool(
        thickness >= _THINNEST_LIMB_MM
        and outline.sum() * np.prod(pixel_mm) <= _FLATTEST_LIMB * thickness**2
        and section.sum() >= _LEAST_TISSUE * outline.sum()
    )


def _enclosed(
    tissue: np.ndarray, hounsfield: np.ndarray, pixel_mm: tuple[float, ...]
) -> np.ndarray:
    """One slice's tissue with its cavities, and with a lung that the field of view cuts open.

    More of such a lung's border is tissue than is air. For a cushion it is the reverse.
    """
    body = ndimage.binary_fill_holes(tissue)
    light = ~body & (hounsfield > _LUNG_HU) & (hounsfield <= TISSUE_HU)
    # The blur along the skin has a lung's values, and must not join it to the outside.
    blur = math.ceil(_BLUR_MM / min(pixel_mm))
    labels, count = ndimage.label(light & ~ndimage.maximum_filter(body, 2 * blur + 1))
    for label in np.flatnonzero(_counts([labels], count) * np.prod(pixel_mm) >= _LEAST_LUNG_MM2):
        core = ndimage.binary_fill_holes(labels == label)
        lung = core | (light & ndimage.maximum_filter(core, 4 * blur + 1))
        border = ndimage.binary_dilation(lung) & ~lung
        if 2 * body[border].sum() > border.sum():
            body = ndimage.binary_fill_holes(body | lung)
    return body
