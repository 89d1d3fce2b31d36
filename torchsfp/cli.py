"""The `torchsfp` command. It loads torch only after the arguments are known to be usable."""

import argparse
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from torchsfp import __version__

METHODS = ("lbfgs", "mm", "softmax", "bregman", "string-averaging", "subgradient")
_EXIT_STATUS = (
    "exit status: 0 all goals are met; 1 a goal is missed; 2 bad input; 3 any other failure"
)


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # a structure's name may not suit the encoding
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        from torchsfp.radiotherapy.commands import subcommands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return getattr(subcommands, args.command)(args)
    except (ValueError, OSError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    except Exception:  # Python's own status for this, 1, would claim that a plan was written
        traceback.print_exc()
        return 3


def _say(kind: str, message: object) -> None:
    line = "".join(char if char.isprintable() else " " for char in str(message))
    print(f"torchsfp: {kind}: {line}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchsfp",
        description="Radiotherapy planning by split feasibility. For research, not patient care.",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"torchsfp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXIT_STATUS)
        source = sub.add_mutually_exclusive_group(required=True)
        source.add_argument(
            "case", nargs="?", type=Path, metavar="CASE",
            help="an .npz case, a matRad or pyRadPlan .mat file, or a CORT folder",
        )  # fmt: skip
        source.add_argument("--example", choices=["tg119"], help="a case that comes with torchsfp")
        sub.add_argument("--beams", metavar="A,B,...", help="use only these beams")
        return sub

    plan = command("plan", "find beamlet weights that meet clinical goals")
    _add_goals_and_output(plan, "the run folder (default: a new one in runs/)")
    _add_planning(plan)
    evaluate = command("evaluate", "judge any plan's weights against goals")
    evaluate.add_argument(
        "--weights", type=Path, required=True, metavar="FILE", help=".npy, .csv, text or .mat"
    )
    _add_goals_and_output(evaluate, "a folder for the report (default: only print)")
    command("inspect", "list a case's structures, volumes, beams, grid and stored goals")
    return parser


def _add_goals_and_output(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add(
        "--goals",
        type=Path,
        metavar="FILE",
        help="text, CSV, Excel or Eclipse XML (default: the case's own)",
    )
    add("--skip-missing", action="store_true", help="leave out goals for structures the case lacks")
    add("--prescription", type=float, metavar="GY", help="the dose that doses in %% refer to")
    add("--out", type=Path, metavar="FOLDER", help=output)
    add("--overwrite", action="store_true", help="replace an earlier run in that folder")


def _add_planning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--resume", action="store_true", help="go on with the run in --out; repeat its arguments")
    add("--method", choices=METHODS, default=METHODS[0], help="default: %(default)s, the fastest")
    add("--smooth", choices=["fluence", "dose"], help="lower its total variation once goals hold")
    add("--start", type=Path, metavar="FILE", help="earlier weights to start from")
    add("--min-weight", type=float, default=0.0, metavar="W", help="for every beamlet (default: 0)")
    add("--max-weight", type=float, metavar="W", help="for every beamlet")
    add("--time-limit", type=float, metavar="SECONDS", help="then keep the best plan so far")
    add("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
