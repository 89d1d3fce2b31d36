"""The plan that goes beside a dose: an RT Plan with apertures, or an RT Ion Plan with spots.

Positions are in the isocentre's plane, along the X and Y of IEC 61217's beam limiting device.
"""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydicom import Dataset, uid

from torchsfp.radiotherapy.case.beam_setup import BeamSetup
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.delivery.apertures import Aperture, by_beam
from torchsfp.radiotherapy.formats.dicom.writing import PURPOSE, decimals, instance, item, reference

MU_PER_WEIGHT, PROTONS_PER_WEIGHT = 100.0, 1e6
_POSITIONS = ("HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL")

Beam = tuple[Dataset, float]  # with its meterset for the whole course


def rt_plan(
    case: Case, weights: np.ndarray | None = None, apertures: Sequence[Aperture] = ()
) -> Dataset:
    """It has no beams for a free photon fluence, or if the case does not say how they lie."""
    assert case.anatomy is not None
    setup, beams = case.anatomy.setup, []
    if setup is not None and setup.is_protons and weights is not None:
        used = [label for label in case.beams if weights[case.beam_columns([label])].any()]
        beams = [_ion_beam(case, setup, label, weights) for label in used]
    elif setup is not None:
        beams = [_photon_beam(case, setup, own) for own in by_beam(apertures).values()]
    is_ion = bool(beams and setup and setup.is_protons)
    limits = "Its machine is generic, and its metersets are not calibrated."
    plan = instance(
        uid.RTIonPlanStorage if is_ion else uid.RTPlanStorage,
        case,
        Modality="RTPLAN",
        RTPlanLabel="torchsfp",
        RTPlanName=PURPOSE,
        RTPlanDescription=(
            f"{PURPOSE}. {limits if beams else 'It has no beams, and cannot be delivered.'}"
        ),
        RTPlanDate=time.strftime("%Y%m%d"),
        RTPlanTime=time.strftime("%H%M%S"),
        PlanIntent="RESEARCH",
        ApprovalStatus="UNAPPROVED",
        RTPlanGeometry="PATIENT",
        ReferencedStructureSetSequence=reference(
            uid.RTStructureSetStorage, case.anatomy.source["ReferencedSOPInstanceUID"]
        ),
    )
    if beams:
        position = case.anatomy.source.get("PatientPosition")
        position = position if position in _POSITIONS else "HFS"  # as the dose was computed
        plan.PatientSetupSequence = [item(PatientSetupNumber=1, PatientPosition=position)]
        plan.FractionGroupSequence = [_fraction_group(beams, case.fractions or 1)]
        setattr(plan, "IonBeamSequence" if is_ion else "BeamSequence", [b for b, _ in beams])
    return plan


def _fraction_group(beams: Sequence[Beam], fractions: int) -> Dataset:
    return item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=fractions,
        NumberOfBeams=len(beams),
        NumberOfBrachyApplicationSetups=0,
        ReferencedBeamSequence=[
            item(ReferencedBeamNumber=beam.BeamNumber, BeamMeterset=_decimal(meterset / fractions))
            for beam, meterset in beams
        ],
    )


def _photon_beam(case: Case, setup: BeamSetup, apertures: Sequence[Aperture]) -> Beam:
    """Two control points an aperture: the leaves move only while the meterset stands still."""
    label, edges = apertures[0].beam, np.sort(setup.sign * apertures[0].edges)
    # A half turn of the collimator's frame swaps the banks, and reverses the pairs.
    banks = [setup.sign * np.append(a.left, a.right)[:: setup.sign] for a in apertures]
    sums = np.cumsum([0.0, *(aperture.weight for aperture in apertures)])
    points = [
        item(
            CumulativeMetersetWeight=_decimal(done / sums[-1]),
            BeamLimitingDevicePositionSequence=[_positions("MLCX", tips)],
        )
        for k, tips in enumerate(banks)
        for done in sums[k : k + 2]
    ]
    jaws = {"ASYMX": [np.min(banks), np.max(banks)], "ASYMY": edges[[0, -1]]}
    leaves = points[0].BeamLimitingDevicePositionSequence[0]
    points[0].update(
        item(
            NominalBeamEnergy=_decimal(setup.energies_of(label)[0]),
            TableTopEccentricAngle=0,
            TableTopEccentricRotationDirection="NONE",
            BeamLimitingDevicePositionSequence=[*map(_positions, jaws, jaws.values()), leaves],
        )
    )
    devices = [item(RTBeamLimitingDeviceType=kind, NumberOfLeafJawPairs=1) for kind in jaws]
    collimator = item(
        RTBeamLimitingDeviceType="MLCX",
        NumberOfLeafJawPairs=len(edges) - 1,
        LeafPositionBoundaries=decimals(edges),
    )
    beam = _beam(
        case,
        setup,
        label,
        points,
        RadiationType="PHOTON",
        PrimaryDosimeterUnit="MU",
        SourceAxisDistance=_decimal(setup.source_distance_mm),
        BeamLimitingDeviceSequence=[*devices, collimator],
        ControlPointSequence=points,
    )
    return beam, MU_PER_WEIGHT * sums[-1]


def _ion_beam(case: Case, setup: BeamSetup, label: int | str, weights: np.ndarray) -> Beam:
    """Two control points a layer, the deepest first. The second repeats its spots, unweighted."""
    assert case.beamlet_position_mm is not None
    columns = case.beam_columns([label])
    places, weights = setup.sign * case.beamlet_position_mm[columns], weights[columns]
    energies, points, done = setup.energies_of(label), [], 0.0
    for energy in np.unique(energies[weights > 0])[::-1]:
        layer = np.flatnonzero((energies == energy) & (weights > 0))
        layer = layer[np.lexsort(places[layer].T)]
        for own in (weights[layer], np.zeros(len(layer))):
            point = item(
                NominalBeamEnergy=_decimal(energy),
                CumulativeMetersetWeight=_decimal(done),
                ScanSpotTuneID="generic",
                NumberOfScanSpotPositions=len(layer),
                ScanSpotPositionMap=places[layer].ravel().tolist(),
                ScanSpotMetersetWeights=own.tolist(),
                NumberOfPaintings=1,
            )
            points.append(point)
            done += own.sum()
    blank = ("GantryPitchAngle", "GantryPitchRotationDirection", "SnoutPosition")
    points[0].update(item(**dict.fromkeys(blank)))
    beam = _beam(
        case,
        setup,
        label,
        points,
        RadiationType="PROTON",
        PrimaryDosimeterUnit="NP",
        ScanMode="MODULATED",
        ModulatedScanModeType="STATIONARY",
        VirtualSourceAxisDistances=[setup.source_distance_mm] * 2,
        NumberOfRangeShifters=0,
        NumberOfLateralSpreadingDevices=0,
        NumberOfRangeModulators=0,
        PatientSupportType="TABLE",
        IonControlPointSequence=points,
    )
    return beam, PROTONS_PER_WEIGHT * done


def _beam(
    case: Case, setup: BeamSetup, label: int | str, points: list[Dataset], **values: Any
) -> Dataset:
    """It also numbers `points`, and gives the first the beam's direction."""
    gantry, couch = case.beam_angles[label]
    angles = {"Gantry": gantry % 360, "BeamLimitingDevice": 0, "PatientSupport": couch % 360}
    first: dict[str, Any] = {"IsocenterPosition": decimals(setup.isocentre_mm[::-1])}
    for part, angle in (angles | {"TableTopPitch": 0.0, "TableTopRoll": 0.0}).items():
        first[f"{part}Angle"] = _decimal(angle) if part in angles else angle
        first[f"{part}RotationDirection"] = "NONE"
    first |= {f"TableTop{axis}Position": None for axis in ("Vertical", "Longitudinal", "Lateral")}
    points[0].update(item(**first))
    for index, point in enumerate(points):
        point.ControlPointIndex = index
    return item(
        BeamNumber=case.beams.index(label) + 1,
        BeamName=f"Beam {label}",
        BeamDescription=PURPOSE,
        BeamType="STATIC",
        TreatmentMachineName="Generic",
        TreatmentDeliveryType="TREATMENT",
        ReferencedPatientSetupNumber=1,
        **{f"NumberOf{kind}": 0 for kind in ("Wedges", "Compensators", "Boli", "Blocks")},
        FinalCumulativeMetersetWeight=points[-1].CumulativeMetersetWeight,
        NumberOfControlPoints=len(points),
        **values,
    )


def _positions(kind: str, values: Any) -> Dataset:
    return item(RTBeamLimitingDeviceType=kind, LeafJawPositions=decimals(values))


def _decimal(value: float) -> str:
    return decimals([value])[0]
