"""A case in words and tables, for checking that it was read as meant."""

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.notation import format_goals
from torchsfp.radiotherapy.report.terminal import printable, table


def describe(case: Case) -> str:
    """The case's matrix, grid, structures, beams, stored goals and problem, and notes."""
    sections = {
        "Case": table(_overview(case), numeric=False),
        "Structures": table(_structures(case)),
        "Beams": table(_beams(case)),
        "Stored goals": format_goals(case.stored_goals).splitlines(),
        **_stored_problem(case),
        "Notes": list(case.notes),
    }
    return "\n\n".join(
        "\n".join([title, *(f"  {printable(line)}" for line in lines or ["none"])])
        for title, lines in sections.items()
    )


def _stored_problem(case: Case) -> dict[str, list[str]]:
    if (problem := case.stored_problem) is None:
        return {}
    return {
        "Stored objective, the sum of": [term.text for term in problem.penalties],
        "Stored constraints": format_goals(problem.constraints).splitlines(),
    }


def _overview(case: Case) -> list[list[str]]:
    height, width = case.shape
    rows = [
        ["Matrix", f"{height:,} voxels x {width:,} beamlets"],
        ["Entries", f"{case.influence.nnz:,} in {len(case.voxels):,} rows, {case.influence.dtype}"],
        ["Grid (z, y, x)", _sizes(case.grid_shape, "voxels")],
        ["Voxel (z, y, x)", _sizes(case.voxel_size_mm, "mm")],
        ["Matrix x weights", f"{case.dose_label} (Gy)"],
    ]
    further = {
        "Fractions": [str(case.fractions)] if case.fractions else [],
        "Quantities": case.quantity_names,
        "Tissue values": list(case.tissue),
        "Scenarios": case.scenario_names,
    }
    rows += [[title, ", ".join(names)] for title, names in further.items() if names]
    if case.anatomy is not None:
        ct = case.anatomy.grid
        rows.append(
            ["CT (z, y, x)", f"{_sizes(ct.shape, 'voxels')} of {_sizes(ct.voxel_size_mm, 'mm')}"]
        )
    if width != case.original_column_count:
        rows.append(["Selected from", f"{case.original_column_count:,} beamlets"])
    return rows


def _sizes(sizes: tuple[float, ...] | None, unit: str) -> str:
    return "not given" if sizes is None else f"{' x '.join(f'{s:.7g}' for s in sizes)} {unit}"


def _structures(case: Case) -> list[list[str]]:
    rows, voxel_cc = [], case.voxel_volume_cc
    for name, voxels in case.structures.items():
        reached = np.count_nonzero(case.locate(voxels) < len(case.voxels))
        volume = "-" if voxel_cc is None else f"{len(voxels) * voxel_cc:,.2f}"
        rows.append([name, f"{len(voxels):,}", volume, f"{reached:,}"])
    return rows and [["Name", "Voxels", "Volume (cc)", "Voxels reached"], *rows]


def _beams(case: Case) -> list[list[str]]:
    rows = []
    for beam in case.beams:
        angles = [f"{angle:g}" for angle in case.beam_angles.get(beam, ())] or ["-", "-"]
        rows.append([str(beam), f"{np.count_nonzero(case.beam == beam):,}", *angles])
    return rows and [["Beam", "Beamlets", "Gantry (deg)", "Couch (deg)"], *rows]
