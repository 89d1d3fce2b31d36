"""Reading an RT plan by PS3.3 and IEC 61217 alone."""

import numpy as np

# The room's X (to the right of one who faces the gantry), Y (towards it) and Z (up), as the
# patient's left, back and head.
ROOM = {
    "HFS": [(1, 0, 0), (0, 0, 1), (0, -1, 0)],
    "HFP": [(-1, 0, 0), (0, 0, 1), (0, 1, 0)],
    "FFS": [(-1, 0, 0), (0, 0, -1), (0, -1, 0)],
    "FFP": [(1, 0, 0), (0, 0, -1), (0, 1, 0)],
}


def in_beams_view(plan, first_point, points, distance):
    """Points (x, y, z) of the patient, as the collimator's X and Y in the isocentre's plane."""
    axes = np.array(ROOM[plan.PatientSetupSequence[0].PatientPosition])
    x, y, z = axes @ (points - np.array(first_point.IsocenterPosition, float)).T
    angle = np.radians(float(first_point.GantryAngle))
    across, upstream = x * np.cos(angle) - z * np.sin(angle), x * np.sin(angle) + z * np.cos(angle)
    return np.c_[across, y] * (distance / (distance - upstream))[:, None]


def metersets(plan):
    """For the whole course, by beam number."""
    (group,) = plan.FractionGroupSequence
    count, beams = group.NumberOfFractionsPlanned, group.ReferencedBeamSequence
    return {beam.ReferencedBeamNumber: count * float(beam.BeamMeterset) for beam in beams}


def open_share(beam, places):
    """The share of the meterset for which the leaves and jaws leave each place open."""
    (leaves,) = (d for d in beam.BeamLimitingDeviceSequence if d.RTBeamLimitingDeviceType == "MLCX")
    edges, (x, y) = np.array(leaves.LeafPositionBoundaries, float), places.T
    pair = (np.searchsorted(edges, y) - 1).clip(0, len(edges) - 2)
    total, done, now = np.zeros(len(places)), 0.0, {}
    for point in beam.ControlPointSequence:
        for device in point.BeamLimitingDevicePositionSequence:
            now[device.RTBeamLimitingDeviceType] = np.array(device.LeafJawPositions, float)
        left, right = now["MLCX"].reshape(2, -1)[:, pair]
        is_open = (left < x) & (x < right) & (now["ASYMX"][0] < x) & (x < now["ASYMX"][1])
        is_open &= (now["ASYMY"][0] < y) & (y < now["ASYMY"][1])
        total += is_open * (float(point.CumulativeMetersetWeight) - done)
        done = float(point.CumulativeMetersetWeight)
    return total / float(beam.FinalCumulativeMetersetWeight)


def spots(beam):
    """Energy, X, Y and share of the meterset. Each control point's weights lead to the next."""
    found, points = [], beam.IonControlPointSequence
    sums = [float(point.CumulativeMetersetWeight) for point in points]
    for point, step in zip(points, np.diff(sums, append=sums[-1]), strict=True):
        weights = np.atleast_1d(point.ScanSpotMetersetWeights)
        assert abs(weights.sum() - step) <= 1e-5 * sums[-1]
        places = np.reshape(point.ScanSpotPositionMap, (point.NumberOfScanSpotPositions, 2))
        energies = np.full(len(places), float(point.NominalBeamEnergy))
        shares = weights / float(beam.FinalCumulativeMetersetWeight)
        found.append(np.c_[energies, places, shares][weights > 0])
    return np.concatenate(found)
