"""What the subcommands of `torchsfp` do. Each returns the exit status."""

from argparse import Namespace
from pathlib import Path

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.commands.describe import describe
from torchsfp.radiotherapy.commands.ranks import joined_ranks
from torchsfp.radiotherapy.examples import example_path
from torchsfp.radiotherapy.formats import load_case, load_goals, load_weights
from torchsfp.radiotherapy.outcome import judging
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.planning.options import Options
from torchsfp.radiotherapy.planning.planner import Planner
from torchsfp.radiotherapy.report.run_folder import CHECKPOINTS, REPORT, check_free, claim, save_run
from torchsfp.radiotherapy.report.summary import as_text


def inspect(args: Namespace) -> int:
    print(describe(_case(args)))
    return 0


def evaluate(args: Namespace) -> int:
    if args.out is not None:
        check_free(args.out, overwrite=args.overwrite)
    goals, case = _goals(args), _case(args)
    weights = load_weights(args.weights, case)
    outcome = judging.evaluate(case, goals, weights, skip_missing=args.skip_missing)
    folder = None if args.out is None else claim(args.out, "", overwrite=args.overwrite)
    return _conclude(outcome, folder)


def plan(args: Namespace) -> int:
    if args.resume and (args.out is None or args.overwrite):
        raise ValueError("--resume needs --out, the folder of the run, and excludes --overwrite")
    reuse = {"overwrite": args.overwrite, "resume": args.resume}
    with joined_ranks(args.device) as ranks:
        if args.out is not None:
            ranks.from_first(lambda: check_free(args.out, **reuse))
        goals, case = _goals(args), _case(args, ranks.shard)
        start = None if args.start is None else load_weights(args.start, case)
        options = Options(
            method=args.method,
            smooth=args.smooth,
            start=start,
            min_weight=args.min_weight,
            max_weight=args.max_weight,
            device=ranks.device,
            sharded=ranks.size > 1,
            time_limit=args.time_limit,
            skip_missing=args.skip_missing,
        )
        planner = Planner(case, goals, options)
        name = args.example or args.case.resolve().stem
        folder = ranks.from_first(lambda: claim(args.out, name, **reuse))
        outcome = planner.run(folder, folder / CHECKPOINTS, progress=None)
    # torchrun ends the job when any rank fails, so only the rank that writes may report a miss.
    return _conclude(outcome, folder) if ranks.rank == 0 else 0


def _case(args: Namespace, shard: tuple[int, int] | None = None) -> Case:
    path = args.case or example_path(args.example, ".npz")
    return load_case(path, beams=args.beams, shard=shard)


def _goals(args: Namespace) -> judging.Goals:
    path = args.goals or (args.example and example_path(args.example, ".txt"))
    return load_goals(path, prescription=args.prescription) if path else None


def _conclude(outcome: Outcome, folder: Path | None) -> int:
    try:
        print(as_text(outcome), flush=True)
    finally:  # a closed pipe must not cost the plan
        if folder is not None:
            save_run(outcome, folder)
    if folder is not None:
        report = f"; open {folder / REPORT}" if (folder / REPORT).is_file() else ""
        print(f"\nSaved in {folder}{report}")
    return 0 if outcome.met else 1
