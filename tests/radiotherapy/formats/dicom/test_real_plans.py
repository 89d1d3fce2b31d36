"""The reader that checks torchsfp's plans is itself checked on those of clinical systems."""

import numpy as np
import pydicom

from tests.radiotherapy.room import in_beams_view, metersets, open_share, spots

MIRRORS = [(1, 1), (-1, 1), (1, -1), (-1, -1)]


def test_real_leaves_explain_the_real_dose_only_with_these_signs(real_dicom):
    folder = real_dicom("dicompyler_breast")
    plan, dose = (pydicom.dcmread(folder / f"{name}.dcm") for name in ("rtplan", "rtdose"))
    values = dose.pixel_array
    z, y, x = np.nonzero(values > 0.3 * values.max())
    sizes, offsets = np.array(dose.PixelSpacing, float), np.array(dose.GridFrameOffsetVector, float)
    points = np.c_[x * sizes[1], y * sizes[0], offsets[z]] + np.array(dose.ImagePositionPatient)

    def agreement(mirror):
        fluence = 0
        for beam in plan.BeamSequence:
            places = in_beams_view(plan, beam.ControlPointSequence[0], points, 1000) * mirror
            fluence += metersets(plan)[beam.BeamNumber] * open_share(beam, places)
        return np.corrcoef(fluence, values[z, y, x])[0, 1]

    right, *mirrored = map(agreement, MIRRORS)
    assert right > 0.85 and right > max(mirrored) + 0.05


def test_real_spots_add_up_to_their_meterset(real_dicom):
    (path,) = real_dicom("dcpt_head_phantom").glob("RN*.dcm")
    for beam in pydicom.dcmread(path).IonBeamSequence:
        found = spots(beam)
        assert abs(found[:, 3].sum() - 1) < 1e-4 and (np.diff(found[:, 0]) <= 0).all()
