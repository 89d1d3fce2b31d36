"""One patient, written in the ways that the standard allows, is one case."""

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom import DataElement, FileMetaDataset, uid

from tests.radiotherapy.dicom_files import FRAME, SERIES, STUDY, item
from torchsfp.radiotherapy.formats.dicom.dose import read_rtdose
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AXES = [-30 + 2.0 * np.arange(14), 5 + 1.5 * np.arange(12), -7 + 2.5 * np.arange(6)]  # x, y, z
# Each structure's outline and hole, as the first and last index along x, y and z.
ROIS = {
    "Körper": [((1, 12), (1, 10), (0, 5))],
    "PTV 1\\2": [((2, 9), (2, 8), (1, 4)), ((4, 6), (4, 5), (1, 4))],
}
INDICES = np.indices(list(map(len, AXES)))


def inside(box):
    return np.all([(a <= k) & (k <= b) for k, (a, b) in zip(INDICES, box, strict=True)], axis=0)


HOUNSFIELD = np.where(
    inside(ROIS["Körper"][0]), np.tensordot([3, -40, 100], INDICES, 1) + 90, -1000
)
DOSE = np.tensordot([1, 20, 300], INDICES, 1) / 100
SYNTAXES = [
    uid.ImplicitVRLittleEndian,
    uid.ExplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.RLELossless,
    None,  # no preamble and no file meta information
]


class Writer:
    def __init__(self, folder, seed):
        self.folder, self.rng = folder, np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def shuffled(self, values):
        return [values[k] for k in self.rng.permutation(len(values))]

    def optional(self, **values):
        """Each absent, empty or with its value."""
        return {k: self.pick(v, None) for k, v in values.items() if self.pick(True, False)}

    def decimals(self, values):
        return [
            self.pick("{:.4f}", "{:+.6E}", " {:.7g} ").format(each) for each in np.ravel(values)
        ]

    def laid_out(self, cube, order):
        """Frames along the axis `order[0]`, each axis either way; and each frame's corner."""
        signs = self.rng.choice([-1, 1], 3)
        frames = cube[tuple(slice(None, None, sign) for sign in signs)].transpose(order)
        corners = np.tile(
            [axis[::s][0] for axis, s in zip(AXES, signs, strict=True)], (len(frames), 1)
        )
        corners[:, order[0]] = AXES[order[0]][:: signs[order[0]]]
        across, down = (np.eye(3)[k] * signs[k] for k in (order[2], order[1]))
        spacing = self.decimals([AXES[k][1] - AXES[k][0] for k in order[1:]])
        return frames, corners, (across, down), spacing

    def save(self, sop_class, cells=None, bits=None, high=None, **values):
        syntax = self.pick(*SYNTAXES)
        if syntax == uid.RLELossless and (cells is None or cells.itemsize > 2 or bits != 16):
            syntax = uid.ExplicitVRLittleEndian
        order = ">" if syntax == uid.ExplicitVRBigEndian else "<"
        if cells is not None:
            values |= {
                "Rows": cells.shape[-2],
                "Columns": cells.shape[-1],
                "SamplesPerPixel": 1,
                "PhotometricInterpretation": self.pick("MONOCHROME1", "MONOCHROME2"),
                "BitsAllocated": 8 * cells.itemsize,
                "BitsStored": bits,
                "HighBit": high,
                "PixelRepresentation": int(cells.dtype.kind == "i"),
                "PixelData": cells.astype(cells.dtype.newbyteorder(order)).tobytes(),
            }
        dataset = item(
            SpecificCharacterSet=self.pick("ISO_IR 100", "ISO_IR 192", "GB18030"),
            SOPClassUID=sop_class,
            SOPInstanceUID=f"1.4.{self.rng.integers(1, 10**12)}",
            PatientID=self.pick("Ü 17", " Ü 17"),
            StudyInstanceUID=STUDY,
            **values,
        )
        for element in dataset.iterall():
            element.is_undefined_length = element.VR == "SQ" and self.pick(True, False)
        if syntax:
            dataset.file_meta = FileMetaDataset()
            is_packed = syntax == uid.RLELossless
            dataset.file_meta.TransferSyntaxUID = SYNTAXES[1] if is_packed else syntax
            if is_packed:
                dataset.compress(syntax, cells, generate_instance_uid=False)
        path = (
            self.folder
            / self.pick("", "a", "b/c")
            / (dataset.SOPInstanceUID + self.pick("", ".dcm"))
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        bare = {} if syntax else {"implicit_vr": True, "little_endian": True}
        pydicom.dcmwrite(path, dataset, enforce_file_format=bool(syntax), **bare)
        if self.rng.random() < 0.2:
            path.with_name(f"copy {path.name}").write_bytes(path.read_bytes())
        return path

    def ct(self):
        frames, corners, directions, spacing = self.laid_out(
            HOUNSFIELD, self.pick((2, 1, 0), (2, 0, 1))
        )
        signed, (bits, high) = self.pick(0, 1), self.pick((16, 15), (12, 11), (12, 15))
        common = {"Modality": self.pick("CT", " CT"), "bits": bits, "high": high}
        common |= {
            "SeriesInstanceUID": SERIES,
            "FrameOfReferenceUID": FRAME,
            "PatientPosition": "FFP",
        }
        common |= self.optional(ImageType=["ORIGINAL", "PRIMARY", "AXIAL"], GantryDetectorTilt=0)
        if pad := self.pick(0, 2047 if signed else 4095):
            common["PixelPaddingValue"] = DataElement(
                "PixelPaddingValue", ["US", "SS"][signed], pad
            )
        slices = []
        for frame, corner in zip(frames, corners, strict=True):
            slope, intercept = (
                self.pick(1, 0.5 if bits == 16 else 1),
                self.pick(-1000, -1024, 0 if signed else -2000),
            )
            stored = np.where((frame == -1000) & bool(pad), pad, (frame - intercept) / slope)
            cells = stored.astype(int) % 2**bits << (high + 1 - bits)
            unused = 0xFFFF ^ (2**bits - 1 << (high + 1 - bits))
            cells |= self.rng.integers(0, 2**16, frame.shape) & unused
            groups = {
                "PlanePosition": {"ImagePositionPatient": self.decimals(corner)},
                "PlaneOrientation": {"ImageOrientationPatient": self.decimals(directions)},
                "PixelMeasures": {"PixelSpacing": spacing} | self.optional(SliceThickness=5),
                "PixelValueTransformation": {"RescaleSlope": slope, "RescaleIntercept": intercept}
                | self.optional(RescaleType="HU"),
            }
            slices.append((cells.astype(np.uint16).view([np.uint16, np.int16][signed]), groups))
        slices = self.shuffled(slices)
        if self.pick(True, False, False):
            self.enhanced_ct(slices, common)
            return
        for number, (cells, groups) in enumerate(slices):
            values = {key: value for group in groups.values() for key, value in group.items()}
            values |= self.optional(InstanceNumber=number, SliceLocation=-number)
            self.save(uid.CTImageStorage, cells, **common, **values)

    def enhanced_ct(self, slices, common):
        def sequences(groups, names):
            return item(**{f"{name}Sequence": [item(**groups[name])] for name in names})

        shared = {"PlaneOrientation", self.pick("PixelMeasures", "PlaneOrientation")}
        self.save(
            uid.EnhancedCTImageStorage,
            np.array([cells for cells, _ in slices]),
            NumberOfFrames=len(slices),
            SharedFunctionalGroupsSequence=[sequences(slices[0][1], sorted(shared))],
            PerFrameFunctionalGroupsSequence=[
                sequences(g, sorted(set(g) - shared)) for _, g in slices
            ],
            **common,
        )

    def contours(self, boxes):
        shape = self.pick("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
        for z in AXES[2][boxes[0][2][0] : boxes[0][2][1] + 1]:
            loops = []
            for (x0, x1), (y0, y1), _ in boxes:
                xs, ys = AXES[0][[x0, x1]] + [-1, 1], AXES[1][[y0, y1]] + [-0.75, 0.75]
                loop = np.c_[xs[[0, 1, 1, 0]], ys[[0, 0, 1, 1]]][:: self.pick(1, -1)]
                loop = np.roll(loop, self.rng.integers(4), axis=0)
                loops.append(np.r_[loop, loop[:1]])
            if self.pick(True, False):  # a keyhole
                loops = [np.concatenate([*loops, loops[0][:1]])]
            for loop in loops:
                points = np.c_[loop, np.full(len(loop), z + self.rng.uniform(-0.1, 0.1))]
                points = points[: self.pick(-1, None)]
                yield item(
                    ContourGeometricType=shape,
                    NumberOfContourPoints=len(points),
                    ContourData=self.decimals(points),
                    **self.optional(ContourSlabThickness=2.5, ContourImageSequence=[]),
                )

    def structure_set(self):
        numbers = dict(zip(ROIS, self.rng.choice(50, 2, replace=False).tolist(), strict=True))

        def each_roi(keyword, values):
            spelt = {
                name: self.pick("{}", "{:+}", "{:03}").format(k) for name, k in numbers.items()
            }
            return self.shuffled([item(**{keyword: spelt[name]}, **values(name)) for name in ROIS])

        self.save(
            uid.RTStructureSetStorage,
            Modality="RTSTRUCT",
            StructureSetROISequence=each_roi(
                "ROINumber", lambda name: {"ROIName": name, "ReferencedFrameOfReferenceUID": FRAME}
            ),
            ROIContourSequence=each_roi(
                "ReferencedROINumber",
                lambda name: {"ContourSequence": self.shuffled(list(self.contours(ROIS[name])))},
            ),
            RTROIObservationsSequence=each_roi(
                "ReferencedROINumber",
                lambda name: (
                    {"RTROIInterpretedType": self.pick("EXTERNAL", " EXTERNAL")}
                    if name == "Körper"
                    else self.optional(RTROIInterpretedType="PTV", ROIPhysicalPropertiesSequence=[])
                ),
            ),
            **self.optional(ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=FRAME)]),
        )

    def dose(self):
        frames, corners, directions, spacing = self.laid_out(DOSE, self.rng.permutation(3))
        offsets = (corners - corners[0]) @ np.cross(*directions)
        if np.cross(*directions)[2] == 1 and self.pick(True, False):
            offsets = corners[:, 2]
        bits, scaling = self.pick((16, 0.001), (32, 1e-7))
        return self.save(
            uid.RTDoseStorage,
            np.rint(frames / scaling).astype(f"uint{bits}", order="C"),
            bits,
            bits - 1,
            Modality="RTDOSE",
            FrameOfReferenceUID=FRAME,
            NumberOfFrames=len(frames),
            ImagePositionPatient=self.decimals(corners[0]),
            ImageOrientationPatient=self.decimals(directions),
            PixelSpacing=spacing,
            GridFrameOffsetVector=self.decimals(offsets),
            DoseGridScaling=scaling,
            DoseUnits=self.pick("GY", " GY"),
            DoseType="PHYSICAL",
            DoseSummationType=self.pick("PLAN", "MULTI_PLAN"),
            **self.optional(SliceThickness=1, RescaleSlope=1, RescaleIntercept=0),
        )


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 10**6))
def test_the_same_patient_gives_the_same_case(tmp_path_factory, seed):
    writer = Writer(tmp_path_factory.mktemp("patient"), seed)
    writer.ct()
    writer.structure_set()
    dose, axes, kind = read_rtdose(writer.dose(), FRAME)
    anatomy, notes = read_patient(writer.folder)
    for found in (axes, anatomy.grid.axes):
        assert np.concatenate(found[::-1]) == pytest.approx(np.concatenate(AXES))
    np.testing.assert_array_equal(anatomy.hounsfield, HOUNSFIELD.T)
    np.testing.assert_allclose(dose, DOSE.T, atol=1e-9)
    assert {name: anatomy.voxels(name).tolist() for name in anatomy.runs} == {
        name: np.flatnonzero(np.logical_xor.reduce(list(map(inside, boxes))).T).tolist()
        for name, boxes in ROIS.items()
    }
    source = anatomy.source
    assert (notes, kind, source["PatientID"], source["PatientPosition"]) == (
        [],
        "PHYSICAL",
        "Ü 17",
        "FFP",
    )
