"""What the subcommands of `torchsfp` do. Each returns the exit status."""

import os
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.commands.describe import describe
from torchsfp.radiotherapy.commands.functions import chosen_functions
from torchsfp.radiotherapy.commands.ranks import Ranks, joined_ranks
from torchsfp.radiotherapy.examples import example_path
from torchsfp.radiotherapy.formats import load_case, load_goals, load_weights, save_case
from torchsfp.radiotherapy.formats.doses import load_dose
from torchsfp.radiotherapy.outcome import judging
from torchsfp.radiotherapy.outcome.comparison import Comparison
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.planning.options import Options
from torchsfp.radiotherapy.planning.planner import Planner
from torchsfp.radiotherapy.pyradplan.prepare import prepare_case
from torchsfp.radiotherapy.report import run_folder
from torchsfp.radiotherapy.report.comparison_summary import comparison_text
from torchsfp.radiotherapy.report.run_folder import CHECKPOINTS, REPORT, RTDOSE, check_free, claim
from torchsfp.radiotherapy.report.summary import as_text


def prepare(args: Namespace) -> int:
    _check_new_file(args.out, args.overwrite)
    sizes = {"setup_mm": args.setup_mm, "range_percent": args.range_percent}
    sizes = {name: size for name, size in sizes.items() if size is not None}
    if sizes and not args.robust:
        raise ValueError("--setup-mm and --range-percent need --robust")
    if "range_percent" in sizes and not args.protons:
        raise ValueError("--range-percent needs --protons")
    case = prepare_case(
        args.folder,
        args.target,
        beams=args.beams,
        protons=args.protons,
        voxel_mm=args.voxel_mm,
        beamlet_mm=args.beamlet_mm,
        structure_set=args.structure_set,
        robust=args.robust,
        fractions=args.fractions,
        **sizes,
    )
    save_case(case, args.out)
    print(f"{describe(case)}\n\nSaved as {args.out}")
    return 0


def inspect(args: Namespace) -> int:
    print(describe(_case(args)))
    return 0


def evaluate(args: Namespace) -> int:
    if args.out is not None:
        check_free(args.out, overwrite=args.overwrite)
    functions, goals, case = chosen_functions(args), _goals(args), _case(args)
    weights = load_weights(args.weights, case)
    outcome = judging.evaluate(case, goals, weights, skip_missing=args.skip_missing, **functions)
    reference = _reference(args, case)
    folder = None if args.out is None else claim(args.out, "", overwrite=args.overwrite)
    return _conclude(outcome, reference, folder)


def plan(args: Namespace) -> int:
    if args.resume and (args.out is None or args.overwrite):
        raise ValueError("--resume needs --out, the folder of the run, and excludes --overwrite")
    with joined_ranks(args.device, args.ranks, args.arguments) as ranks:
        # The first rank speaks for all. torchrun would end it as soon as another one failed.
        if ranks.rank > 0:
            warnings.simplefilter("ignore")
        try:
            planner, reference, folder = _set_up(args, ranks)
        except (ValueError, OSError):
            if ranks.rank == 0:
                raise
            return 0
        outcome = planner.run(folder, folder / CHECKPOINTS, progress=None)
    return _conclude(outcome, reference, folder) if ranks.rank == 0 else 0


def _set_up(args: Namespace, ranks: Ranks) -> tuple[Planner, np.ndarray | None, Path]:
    """All input is checked before the folder is touched."""
    reuse = {"overwrite": args.overwrite, "resume": args.resume}
    if args.out is not None:
        ranks.from_first(lambda: check_free(args.out, **reuse))
    functions = ranks.each(lambda: chosen_functions(args))
    goals, case = ranks.each(lambda: (_goals(args), _case(args, ranks.shard)))
    options = Options(
        method=args.method,
        smooth=args.smooth,
        start=ranks.each(lambda: None if args.start is None else load_weights(args.start, case)),
        min_weight=args.min_weight,
        max_weight=args.max_weight,
        device=ranks.device,
        sharded=ranks.size > 1,
        time_limit=args.time_limit,
        skip_missing=args.skip_missing,
        spare=args.spare,
        compromise=args.compromise,
        min_spot=args.min_spot,
        apertures=args.apertures,
        min_aperture_weight=args.min_aperture_weight,
        min_opening_mm=args.min_opening_mm,
        interdigitation=args.interdigitation,
        **functions,
    )
    reference = ranks.each(lambda: None if ranks.rank else _reference(args, case))
    planner = ranks.each(lambda: Planner(case, goals, options))
    name = args.example or args.case.resolve().stem
    return planner, reference, ranks.from_first(lambda: claim(args.out, name, **reuse))


def _case(args: Namespace, shard: tuple[int, int] | None = None) -> Case:
    path = args.case or example_path(args.example, ".npz")
    return load_case(path, beams=args.beams, shard=shard)


def _goals(args: Namespace) -> judging.Goals:
    path = args.goals or (args.example and example_path(args.example, ".txt"))
    return load_goals(path, prescription=args.prescription) if path else None


def _reference(args: Namespace, case: Case) -> np.ndarray | None:
    return None if args.reference is None else load_dose(args.reference, case)


def _check_new_file(path: Path, overwrite: bool) -> None:
    """Before minutes of computing, not after."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder; --out names the case file, such as case.npz")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists; choose another name, or add --overwrite")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path} cannot be written: {folder} is no folder that may be written to")


def _conclude(outcome: Outcome, reference: np.ndarray | None, folder: Path | None) -> int:
    comparison = Comparison(outcome, reference)
    try:
        if folder is not None:
            run_folder.secure_weights(outcome, folder)
    except OSError:
        print(as_text(outcome), flush=True)
        raise
    try:
        print(as_text(outcome), flush=True)
        print(comparison_text(comparison), end="", flush=True)
    finally:  # a closed pipe must not cost the report
        if folder is not None:
            run_folder.save_results(comparison, folder)
    if folder is not None:
        dose = f", with the dose as {RTDOSE}" if (folder / RTDOSE).is_file() else ""
        report = f"; open {folder / REPORT}" if (folder / REPORT).is_file() else ""
        print(f"\nSaved in {folder}{dose}{report}")
    return 0 if outcome.met else 1
