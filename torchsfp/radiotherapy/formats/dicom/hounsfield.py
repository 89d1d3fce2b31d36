"""From a CT's stored values to Hounsfield units, if that is what they are."""

import numpy as np
import scipy.ndimage
from pydicom import Dataset
from pydicom.pixels import apply_modality_lut

from torchsfp.radiotherapy.case.anatomy import AIR_HU, TISSUE_HU
from torchsfp.radiotherapy.formats.dicom.attributes import code, codes, items, number, text

_LOWEST_HU, _HIGHEST_HU = -1024, 32767
_SATURATED_HU = 4095  # the most that a scanner's twelve bits can mean
# The images of a multi-energy CT that show something else than attenuation (PS3.3 C.8.2.1.1.1).
_OTHER_QUANTITIES = {
    "EFF_ATOMIC_NUM",
    "ELECTRON_DENSITY",
    "MAT_FRACTIONAL",
    "MAT_MODIFIED",
    "MAT_SPECIFIC",
    "MAT_VALUE_BASED",
}
_UNSPECIFIED = "US"


def hounsfield_of(
    stored: np.ndarray, padding: np.ndarray, dataset: Dataset, notes: list[str]
) -> np.ndarray:
    """One slice, with air for its padding."""
    _check_unit(dataset, notes)
    if items(dataset, "ModalityLUTSequence"):
        values = apply_modality_lut(stored.astype(np.int64), dataset)
    elif slope := number(dataset, "RescaleSlope"):
        values = stored * slope + number(dataset, "RescaleIntercept")
    else:
        raise ValueError("its RescaleSlope is 0")
    # Scanners also pad with values far below air, and do not say so.
    values = np.rint(values.astype(np.float64)).clip(_LOWEST_HU, _HIGHEST_HU).astype(np.int16)
    if (inner := padding & (values > TISSUE_HU) & (values <= _SATURATED_HU)).any():
        # Metal saturates at the very value that some scanners pad with.
        inner &= scipy.ndimage.binary_fill_holes((values > TISSUE_HU) & ~padding)
        if inner.any():
            notes.append("Pixels within tissue that equal the PixelPaddingValue keep their value.")
    values[padding & ~inner & (values > AIR_HU)] = AIR_HU
    return values


def doubts_on_values(cube: np.ndarray) -> list[str]:
    """A wrong intercept or another quantity shows in the values, if no attribute tells of it."""
    low, high = int(cube.min()), int(cube.max())
    if low <= TISSUE_HU < high or low == high == 0:
        return []
    return [
        f"The CT shows no {'air' if low > TISSUE_HU else 'tissue'}: its values run from {low} to "
        f"{high}. Check its RescaleSlope and RescaleIntercept; they may not give Hounsfield units."
    ]


def _check_unit(dataset: Dataset, notes: list[str]) -> None:
    tables = items(dataset, "ModalityLUTSequence")
    keyword = "ModalityLUTType" if tables else "RescaleType"
    unit = code(tables[0] if tables else dataset, keyword)
    is_stated = unit == "HU" or unit.startswith("HOUN")
    kinds = {*codes(dataset, "ImageType"), *codes(dataset, "FrameType")}
    mapped = items(dataset, "RealWorldValueMappingSequence", "MeasurementUnitsCodeSequence")
    units = [text(each, "CodeValue") for each in mapped]
    if other := sorted(kinds & _OTHER_QUANTITIES):
        raise _other_unit(f"ImageType is {other[0]}")
    if not is_stated and unit not in ("", _UNSPECIFIED):
        raise _other_unit(f"{keyword} is {unit}")
    if not is_stated and units and not any("hnsf" in each.lower() for each in units):
        raise _other_unit(f"RealWorldValueMappingSequence gives the unit {units[0]!r}")
    if unit == _UNSPECIFIED:  # as research tools write it for any image
        notes.append(
            f"The CT's {keyword} is US, unspecified; its values are taken as Hounsfield units."
        )
    if "MAT_REMOVED" in kinds:
        notes.append("The CT's ImageType is MAT_REMOVED: a material is taken out of its values.")


def _other_unit(cause: str) -> ValueError:
    return ValueError(f"its values are not Hounsfield units: its {cause}; export the planning CT")
