"""The folder that a run is saved in."""

import contextlib
import copy
import itertools
import os
import tempfile
import time
from pathlib import Path
from typing import Any

from torchsfp.basics.files import replaced_atomically
from torchsfp.callbacks.base import only_warn
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats import save_weights
from torchsfp.radiotherapy.formats.doses import checked_dose
from torchsfp.radiotherapy.outcome.comparison import Comparison
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.aperture_tables import apertures_csv
from torchsfp.radiotherapy.report.comparison_summary import comparison_json
from torchsfp.radiotherapy.report.summary import as_csv, as_json

CHECKPOINTS = "checkpoints"
REPORT = "report.html"
# A clinic's own rtdose.dcm may lie in the same folder.
RTDOSE, _RTPLAN = "RTDOSE.torchsfp.dcm", "RTPLAN.torchsfp.dcm"
_COMPARISON, _APERTURES = "comparison.json", "apertures.csv"


def save_run(outcome: Outcome, folder: str | os.PathLike[str], reference: Any = None) -> None:
    """Write the weights, the tables, `report.html`, TensorBoard figures and the dose as DICOM.

    Only a failure to write the weights is an error.

    Args:
        outcome: From `plan` or `evaluate`.
        folder: Files of the same names in it are replaced.
        reference: Another plan's dose to compare with, as `load_dose` gives it.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> _ = rt.save_run(rt.evaluate(case, "PTV: Min >= 2 Gy", [2.0, 0.0]), "run")
    """
    secure_weights(outcome, Path(folder))
    dose = None if reference is None else checked_dose(reference, outcome.case)
    save_results(Comparison(outcome, dose), Path(folder))


def secure_weights(outcome: Outcome, folder: Path) -> None:
    """The first step of `save_run`. All else can be computed again from the weights."""
    try:
        save_weights(outcome.weights, outcome.case, folder)
    except OSError as error:
        rescue = tempfile.mkdtemp(prefix="torchsfp-")
        save_weights(outcome.weights, outcome.case, rescue)
        raise OSError(
            f"could not write to {folder} ({error}); the weights are in {rescue}"
        ) from error
    for name in (REPORT, RTDOSE, _RTPLAN, _COMPARISON, _APERTURES):  # none may outlive its weights
        with contextlib.suppress(OSError):
            (folder / name).unlink()


def save_results(comparison: Comparison, folder: Path) -> None:
    outcome = comparison.outcome
    # With its byte-order mark, Excel reads the table as UTF-8.
    texts = {
        "summary.json": (lambda: as_json(outcome), "utf-8"),
        "goals.csv": (lambda: as_csv(outcome), "utf-8-sig"),
        _APERTURES: (lambda: apertures_csv(outcome), "utf-8-sig"),
        _COMPARISON: (lambda: comparison_json(comparison), "utf-8"),
    }
    for name, (render, encoding) in texts.items():
        with only_warn(str(folder / name)):
            if text := render():
                with replaced_atomically(folder / name) as file:
                    file.write(text.encode(encoding, "backslashreplace"))
    if outcome.case.anatomy is not None and outcome.case.anatomy.source:
        with only_warn(str(folder / RTDOSE)):
            from torchsfp.radiotherapy.formats.dicom.dose import write_rtdose
            from torchsfp.radiotherapy.formats.dicom.plans import rt_plan

            plan = rt_plan(outcome.case, outcome.weights, outcome.apertures)
            write_rtdose(outcome.dose, _labelled(outcome), folder / RTDOSE, folder / _RTPLAN, plan)
    with only_warn(str(folder / REPORT)):
        from torchsfp.radiotherapy.report.figures import figures  # Matplotlib loads slowly
        from torchsfp.radiotherapy.report.page import write_report

        drawn = figures(outcome, comparison.reference)
        pictures = write_report(outcome, folder / REPORT, drawn, comparison)
        with TensorBoard(folder) as log:
            for name, png in pictures.items():
                log.add_png(f"plan/{name}", png)
            values = {verdict.text: verdict.value for verdict in outcome.verdicts}
            for text, value in (values | outcome.objectives).items():
                log.write("add_scalar", f"result/{text}", value, 0)


def _labelled(outcome: Outcome) -> Case:
    """DICOM calls every dose that is corrected for its biological effect EFFECTIVE."""
    case = copy.copy(outcome.case)
    if outcome.model_label is not None:
        case.dose_label = "RBE-weighted or otherwise modelled dose"
    return case


def check_free(folder: Path, *, overwrite: bool = False, resume: bool = False) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder")
    is_used = folder.exists() and any(folder.iterdir())
    if resume and is_used and not (folder / CHECKPOINTS).is_dir():
        raise ValueError(f"{folder} holds no run to resume")
    if is_used and not (overwrite or resume):
        raise ValueError(f"{folder} is not empty; choose another folder, or add --overwrite")


def claim(folder: Path | None, name: str, *, overwrite: bool = False, resume: bool = False) -> Path:
    """Make `folder`, or else a new one for the case `name`, ready for a run.

    An earlier run's results stay until new ones replace them, and other files stay for good.
    """
    if folder is None:
        return _new_folder(f"{name}-{time.strftime('%Y%m%d-%H%M%S')}")
    check_free(folder, overwrite=overwrite, resume=resume)
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{folder} cannot be written to")
    if overwrite:
        for path in (*folder.glob("events.out.tfevents.*"), *folder.glob(f"{CHECKPOINTS}/solve-*")):
            path.unlink()
    return folder


def _new_folder(name: str) -> Path:
    for suffix in itertools.chain([""], (f"-{count}" for count in itertools.count(2))):
        folder = Path("runs", name + suffix)
        folder.parent.mkdir(exist_ok=True)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder
